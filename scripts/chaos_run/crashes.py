"""Killing the services and the database, and starting them again as a supervisor would."""

import threading
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import urlsplit

import psutil

from sandbox.processes import listening
from sandbox.service import Service
from sandbox.stack import Stack
from scripts.postgres import Postgres


class Crashes:
    """Each method returns whether it found its victim at work."""

    def __init__(self, stack: Stack, postgres: Postgres | None) -> None:
        self._stack = stack
        self._postgres = postgres
        self._lock = threading.Lock()
        self._over = False

    def kill_merchant(self, caller_port: int) -> bool:
        """Kill whichever merchant is calling from that port."""
        with self._lock:
            return any(self._kill(each, caller_port) for each in self._stack.merchants)

    def kill_signer(self, caller_port: int) -> bool:
        with self._lock:
            return self._kill(self._stack.signer, caller_port)

    def restart_signer(self, meanwhile: Callable[[], None]) -> bool:
        with self._lock:
            if self._over:
                return False
            self._stack.signer.kill()
            meanwhile()
            self._stack.signer.start()
            return True

    def crash_database(self) -> bool:
        with self._lock:
            # A merchant that is starting would exit for want of a database, as it should.
            ports = [urlsplit(each.url).port or 0 for each in self._stack.merchants]
            if self._over or not self._postgres or not all(map(listening, ports)):
                return False
            self._postgres.crash()
            self._postgres.start()
            return True

    def check(self) -> None:
        """Raise if a service has died of something other than us."""
        with self._lock:
            for service in (*self._stack.merchants, self._stack.signer):
                service.check()

    def close(self) -> None:
        with self._lock:
            self._over = True

    def _kill(self, service: Service, caller_port: int) -> bool:
        if self._over or caller_port not in _ports(service):
            return False
        service.kill()
        service.start(wait=False)
        return True


def _ports(service: Service) -> set[int]:
    with suppress(psutil.NoSuchProcess):
        if pid := service.pid:
            return {each.laddr.port for each in psutil.Process(pid).net_connections("tcp4")}
    return set()
