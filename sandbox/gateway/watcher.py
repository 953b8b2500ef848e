"""Keeps the gateway reading its chains."""

import logging
import threading
from typing import Self

from sandbox.errors import SandboxError
from sandbox.gateway.core import Gateway
from sandbox.gateway.records import Network

log = logging.getLogger(__name__)


class Watcher:
    """One thread a chain, so that a dead node delays no other."""

    def __init__(self, gateway: Gateway, poll_seconds: float) -> None:
        self.poll_seconds = poll_seconds
        self._gateway = gateway
        self._stop = threading.Event()
        self._threads = [
            threading.Thread(target=self._watch, args=[network], daemon=True)
            for network in gateway.networks.values()
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def _watch(self, network: Network) -> None:
        failing = False
        while not self._stop.wait(self.poll_seconds):
            try:
                self._gateway.read_chain(network)
                failing = False
            except SandboxError as error:
                if not failing:
                    log.warning("the sandbox gateway cannot read %s: %s", network.name, error)
                failing = True
