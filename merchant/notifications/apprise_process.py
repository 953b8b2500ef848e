"""The child process that sends messages. It prints `sent` for each, or why it stopped."""

import json
import logging
import re
import resource
import signal
import sys
from contextlib import suppress

import apprise

MAX_MEMORY_BYTES = 512 << 20
LIFETIME_SECONDS = 60  # in case its parent dies first


class _Cause(logging.Handler):
    """Keeps only the status from apprise's warnings, which may quote a credential."""

    cause = "the service did not take it"

    def emit(self, record: logging.LogRecord) -> None:
        said = record.getMessage()
        if status := re.search(r"error=(\d{3})\b", said):
            self.cause = f"the service answered {status[1]}"
        elif "connection error" in said.lower():
            self.cause = "the service could not be reached, or did not answer"


def main() -> None:
    signal.alarm(LIFETIME_SECONDS)
    with suppress(ValueError, OSError):  # a lower limit is in force already
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
    task, failure = json.load(sys.stdin), _Cause(logging.WARNING)
    answers, sys.stdout = sys.stdout, sys.stderr
    logging.getLogger("apprise").addHandler(failure)
    service = apprise.Apprise(asset=apprise.AppriseAsset(app_id="Paycycle", async_mode=False))
    service.add(apprise.Apprise.instantiate(task["url"], asset=service.asset) or [])
    for message in task["messages"]:
        taken = service.notify(
            title=message["title"],
            body=message["body"],
            notify_type=apprise.NotifyType(message["type"]),
            body_format=apprise.NotifyFormat.TEXT,
        )
        print("sent" if taken else failure.cause, file=answers, flush=True)
        if not taken:
            return


if __name__ == "__main__":
    main()
