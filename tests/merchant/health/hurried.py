"""`paycycle-merchant` with its waits cut to seconds, on a host whose clock a test can set.

The file `host-clock` in the working directory holds `+SECONDS` or `-SECONDS` for a clock that is
ahead or behind, or `=TIME` for one that has stopped.
"""

import time
from pathlib import Path

from merchant import context
from merchant.cli import main
from merchant.health import check, jobs
from merchant.jobs import clock_watch, monitor, worker
from merchant.notifications import ledger, notifier
from merchant.rules import dunning
from merchant.storage import database, patience, postgres

WAITS = {
    check: {"WAIT_SECONDS": 2},
    clock_watch: {"ASK_SECONDS_WHILE_WRONG": 1},
    database: {"BUSY_SECONDS": 3},
    dunning: {"FIRST_BACKOFF": 1},
    jobs: {"LATE_AFTER_SECONDS": 4, "MARK_SECONDS": 1},
    ledger: {"SETTLE_SECONDS": 0.5, "SETTLE_GROWTH": 1},
    monitor: {"LOOK_SECONDS": 0.5, "DELIVER_SECONDS": 0.25, "CONFIRM_SECONDS": 1},
    notifier: {"LEASE_SECONDS": 20},
    patience: {"STATEMENT_SECONDS": 3},
    postgres: {"CONNECT_SECONDS": 2, "PING_SECONDS": 1},
    worker: {"TIMER_POLL_SECONDS": 0.5},
}


def host_time(true_time=time.time):
    try:
        setting = Path("host-clock").read_text()
    except FileNotFoundError:
        return true_time()
    return float(setting[1:]) if setting[0] == "=" else true_time() + float(setting)


def impatient_gateway(*arguments, usual=context.gateway_for):
    client = usual(*arguments)
    client.timeout, client.retry_delays = 2, ()
    return client


if __name__ == "__main__":
    for module, values in WAITS.items():
        assert values.keys() <= vars(module).keys()
        vars(module).update(values)
    time.time, context.gateway_for = host_time, impatient_gateway
    main()
