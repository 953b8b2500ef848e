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
SHORTEST_CAUSES = 100
FRAMING = 20  # characters that a plugin may put between the title and the body
# With these, a service may be objecting to the text, which it would then refuse at every retry.
ABOUT_THE_TEXT = ("400", "413", "414", "422")


class _Cause(logging.Handler):
    """Keeps only the status from apprise's warnings, which may quote a credential."""

    cause = "the service did not take it"
    status = ""

    def emit(self, record: logging.LogRecord) -> None:
        said = record.getMessage()
        if status := re.search(r"error=(\d{3})\b", said):
            self.cause, self.status = f"the service answered {status[1]}", status[1]
        elif "connection error" in said.lower():
            self.cause = "the service could not be reached, or did not answer"


def _bodies(message: dict[str, str], limit: int) -> list[str]:
    """The body within the service's limit, and then one without its causes.

    Only the causes give way. The remedy and the link follow them after a blank line.
    """
    causes, blank, rest = message["body"].rpartition("\n\n")
    room = max(limit - len(message["title"]) - len(rest) - FRAMING, SHORTEST_CAUSES)
    if len(causes) > room:
        causes = f"{causes[:room]}..."
    return [causes + blank + rest, rest] if causes else [rest]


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
        for body in _bodies(message, service[0].body_maxlen):
            failure.status = ""
            taken = service.notify(
                title=message["title"],
                body=body,
                notify_type=apprise.NotifyType(message["type"]),
                body_format=apprise.NotifyFormat.TEXT,
            )
            if taken or failure.status not in ABOUT_THE_TEXT:
                break
        print("sent" if taken else failure.cause, file=answers, flush=True)
        if not taken:
            return


if __name__ == "__main__":
    main()
