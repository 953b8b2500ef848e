"""What people are told: the cause, the remedy and a link."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from merchant.rules.alerts import REMEDIES, TITLES, AlertKind
from merchant.rules.ids import new_id
from merchant.settings import Settings
from paycycle.logs import Redactor

CAUSES_SHOWN = 10
LONGEST_CAUSE = 400
_MENTION = re.compile(r"@(?=(all|channel|everyone|here|room)\b)", re.I)


@dataclass(frozen=True)
class Message:
    title: str
    body: str
    type: Literal["failure", "success", "info"]  # as apprise names them
    id: str = field(default_factory=lambda: new_id("msg"))


def opened(settings: Settings, kind: AlertKind, causes: Sequence[tuple[str, str]]) -> Message:
    """`causes` holds each alert's subject and message."""
    body = f"{_list(settings, causes)}\n\nWhat to do: {REMEDIES[kind]}\n{_link(settings, kind)}"
    return Message(f"{_sender(settings)}: {TITLES[kind]} ({kind})", body, "failure")


def cleared(settings: Settings, kind: AlertKind, causes: Sequence[tuple[str, str]]) -> Message:
    body = f"This alert has cleared. It was:\n{_list(settings, causes)}\n\n{_link(settings, kind)}"
    return Message(f"{_sender(settings)}, resolved: {TITLES[kind]} ({kind})", body, "success")


def trial(settings: Settings) -> Message:
    body = f"This is a test, and nothing is wrong. Alerts will arrive here.\n{_link(settings)}"
    return Message(f"{_sender(settings)}: a test of alerts", body, "info")


def _sender(settings: Settings) -> str:
    return "Paycycle" if settings.reaches_production else "Paycycle (test mode)"


def _link(settings: Settings, anchor: str = "") -> str:
    return f"{settings.merchant_public_url}/admin/attention{'#' + anchor if anchor else ''}"


def _list(settings: Settings, causes: Sequence[tuple[str, str]]) -> str:
    redact = Redactor(settings.secrets)
    lines = [
        _inert(redact(text if subject in text else f"{subject}: {text}"))
        for subject, text in causes[:CAUSES_SHOWN]
    ]
    if len(causes) > CAUSES_SHOWN:
        lines.append(f"And {len(causes) - CAUSES_SHOWN} more.")
    return "\n".join(lines)


def _inert(text: str) -> str:
    """A cause may quote the gateway or a node, whose words must not become a mention or a link."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())[:LONGEST_CAUSE]
    return _MENTION.sub("@ ", line).replace("<", "\u2039").replace("](", "] (")
