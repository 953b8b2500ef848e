"""Saving every exchange, in a form that can be shown to the vendor or attached to a report."""

import json
import threading
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

import requests

from paycycle.logs import Redactor

# Any other header could be a proxy's credential, so only its name is kept.
_SHOWN = {"content-type", "content-length", "date", "user-agent", "x-pay-timestamp"}


class Transcript:
    def __init__(self, path: Path, secrets: Iterable[str]) -> None:
        self.path = path
        forms = [(secret, json.dumps(secret)[1:-1], quote(secret, safe="")) for secret in secrets]
        self.redact = Redactor(form for each in forms for form in each)
        self._lock = threading.Lock()

    def listen_to(self, party: str, session: requests.Session) -> None:
        def save(response: requests.Response, **_: object) -> None:
            sent = response.request
            self.add(
                party,
                f"{sent.method} {sent.path_url}",
                self.message(sent.headers, sent.body),
                {
                    "status": response.status_code,
                    **self.message(response.headers, response.content),
                },
            )

        session.hooks["response"].append(save)

    def message(self, headers: Mapping[str, Any], body: object) -> dict[str, Any]:
        """The body stays text, because how its numbers were written is part of the evidence."""
        text = body.decode(errors="replace") if isinstance(body, bytes) else str(body or "")
        shown = {
            name: self.redact(str(value)) if name.lower() in _SHOWN else "[redacted]"
            for name, value in headers.items()
        }
        return {"headers": shown, "body": self.redact(text)}

    def add(self, party: str, call: str, request: object, response: object) -> None:
        time = datetime.now(UTC).isoformat(timespec="seconds")
        line = {"time": time, "with": party, "call": self.redact(call)}
        with self._lock, self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(line | {"request": request, "response": response}) + "\n")
