"""Keeping a watch-only signer's alerts about its nodes up to date. One that bills has trackers."""

import threading
from contextlib import suppress
from typing import Self

from signer.alerts import Alerts, Kind, Trouble
from signer.reading.reader import Reader
from signer.rpc.endpoints import Stopping
from signer.tracker import POLLS_PER_HEALTH_CHECK

_KINDS = {Kind.NODE_DOWN, Kind.WRONG_NETWORK, Kind.NODE_BEHIND, Kind.NODE_STALE}


class NodeCheck:
    def __init__(self, chain_id: int, reader: Reader, poll_seconds: float) -> None:
        self.alerts = Alerts(chain_id)
        self._reader = reader
        self._every = poll_seconds * POLLS_PER_HEALTH_CHECK
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        with suppress(Stopping):
            while not self._stop.is_set():
                self._check()
                self._stop.wait(self._every)

    def _check(self) -> None:
        endpoints = self._reader.endpoints
        try:
            found = [endpoints.staleness(), endpoints.behind()]
        except Trouble as trouble:
            found = [trouble]
        self.alerts.replace(_KINDS, found)
