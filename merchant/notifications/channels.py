"""Handing messages to apprise, which runs in a child process.

Its many plugins each do their own I/O, with no total deadline and no cap on a reply. A process
can be given both, and can be killed.
"""

import hashlib
import json
import os
import selectors
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

from merchant.notifications.messages import Message
from merchant.settings import Settings
from paycycle.config import ConfigError
from paycycle.outbound.environment import is_loopback

SEND_SECONDS = 30
_SENDER = Path(__file__).with_name("apprise_process.py")
_OUR_SETTINGS = ("PAY_", "MER_", "MERCHANT_", "SIGNER_", "EVM_PRIVATE_KEY", "TVM_PRIVATE_KEY")


class Outcome(NamedTuple):
    sent: int  # so many of the first messages were taken
    error: str | None


@dataclass(frozen=True)
class Channel:
    name: str  # never the URL, which holds a credential
    url: str = field(repr=False)
    host: str = field(repr=False)

    @property
    def id(self) -> str:
        return hashlib.sha256(self.url.encode()).hexdigest()[:12]

    def send(self, messages: Sequence[Message], stop: threading.Event) -> Outcome:
        """Sends them in order, and gives up at the first that fails."""
        task = json.dumps({"url": self.url, "messages": [asdict(each) for each in messages]})
        try:
            said, ended = self._run(task.encode(), stop)
        except OSError as error:
            return Outcome(0, f"could not start a process: {error.strerror}")
        lines = said.decode(errors="replace").splitlines()
        sent = lines.count("sent")
        if sent >= len(messages):
            return Outcome(sent, None)
        if not ended:
            return Outcome(sent, "timed out")
        return Outcome(sent, next((line for line in lines if line != "sent"), "apprise failed"))

    def _run(self, task: bytes, stop: threading.Event) -> tuple[bytes, bool]:
        give_up_at = time.monotonic() + SEND_SECONDS
        with subprocess.Popen(
            [sys.executable, "-P", _SENDER],
            stdin=subprocess.PIPE,  # arguments would show the URL to every user of the host
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=self._environment(),
        ) as child:
            assert child.stdin
            assert child.stdout
            with suppress(BrokenPipeError), child.stdin:
                child.stdin.write(task)
            said = b""
            try:
                with selectors.DefaultSelector() as output:
                    output.register(child.stdout, selectors.EVENT_READ)
                    while time.monotonic() < give_up_at and not stop.is_set():
                        if output.select(0.2):
                            if not (more := os.read(child.stdout.fileno(), 4096)):
                                return said, True
                            said += more
                return said, False
            finally:
                child.kill()

    def _environment(self) -> dict[str, str]:
        kept = {k: v for k, v in os.environ.items() if not k.startswith(_OUR_SETTINGS)}
        return kept | ({"no_proxy": "*"} if is_loopback(self.host) else {})


def configured(settings: Settings) -> list[Channel]:
    if not settings.merchant_alert_urls:
        return []
    try:
        import apprise
    except ImportError:
        raise ConfigError("MERCHANT_ALERT_URLS needs the extra: install paycycle[alerts]") from None
    apprise.logger.disabled = True  # it would quote the URL
    channels = []
    for number, url in enumerate(settings.merchant_alert_urls, 1):
        service = apprise.Apprise.instantiate(url)
        if service is None:
            raise ConfigError(f"MERCHANT_ALERT_URLS: apprise cannot use URL {number}")
        name = f"alert URL {number} ({service.service_name})"
        channels.append(Channel(name, url, str(service.host or "").strip("[]")))
    return channels
