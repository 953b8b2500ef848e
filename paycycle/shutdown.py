"""Ending promptly on SIGTERM, whatever is hanging.

Whatever has been acknowledged is on disk already, and both services recover from being killed at
any moment. Finishing the work in hand only spares the next start some of that recovery.
"""

import logging
import os
import signal
import threading
import time

from paycycle import outbound

log = logging.getLogger(__name__)

# Together less than the 10 s after which Docker sends SIGKILL.
FINISH_SECONDS = 5
UNWIND_SECONDS = 2
_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def prompt_stop_signal() -> threading.Event:
    """An event that SIGTERM and SIGINT set. Call it once, from the main thread.

    If the process is still there `FINISH_SECONDS` later, its outbound calls are cut. After another
    `UNWIND_SECONDS` it exits with 0, whatever its threads are doing.
    """
    # A handler would have to wait for the main thread, which may itself be stuck in a library.
    signals, wake_up = os.pipe()
    os.set_blocking(wake_up, False)
    signal.set_wakeup_fd(wake_up)
    for number in _SIGNALS:
        signal.signal(number, lambda *_: None)
    stop, overdue = threading.Event(), threading.Event()
    threading.Thread(target=_end, args=(signals, stop, overdue), daemon=True).start()
    threading.Thread(target=_say_why, args=(overdue,), daemon=True).start()
    return stop


def _end(signals: int, stop: threading.Event, overdue: threading.Event) -> None:
    while os.read(signals, 1)[0] not in _SIGNALS:
        pass
    stop.set()
    time.sleep(FINISH_SECONDS)
    overdue.set()
    outbound.abort_all()
    time.sleep(UNWIND_SECONDS)
    os._exit(0)


def _say_why(overdue: threading.Event) -> None:
    """On a thread of its own, since a log that nobody reads is one of the things that can hang."""
    overdue.wait()
    log.warning("cutting short the work that is still in hand")
