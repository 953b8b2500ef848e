"""One JSON object per log line, with secrets removed."""

import json
import logging
import sys
from collections.abc import Iterable
from datetime import UTC, datetime

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class Redactor:
    """Replaces known secrets in text that came from a library or a remote service."""

    def __init__(self, secrets: Iterable[str]) -> None:
        # Longest first, so that a secret which contains another is removed whole.
        self._secrets = sorted(set(filter(None, secrets)), key=len, reverse=True)

    def __call__(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "[redacted]")
        return text


class JsonFormatter(logging.Formatter):
    """Writes the message and whatever was passed as `extra`."""

    def __init__(self, redact: Redactor) -> None:
        super().__init__()
        self._redact = redact

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps({name: self._clean(value) for name, value in line.items()})

    def _clean(self, value: object) -> object:
        if value is None or isinstance(value, int | float):
            return value
        return self._redact(str(value))


def configure(secrets: Iterable[str] = (), level: int = logging.INFO) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter(Redactor(secrets)))
    logging.basicConfig(level=level, handlers=[handler], force=True)
    # These warn about every queued request and narrate every start.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    logging.getLogger("urllib3").setLevel(logging.ERROR)  # its warnings quote whole URLs
    logging.getLogger("alembic").setLevel(logging.WARNING)
