"""Alerting on the mistakes in a wire profile that no reply fails on, as `doctor` finds them."""

import logging
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import TypeVar

from merchant.context import Context
from merchant.gateway import checks, paging_check, wire
from merchant.gateway.errors import GatewayError, WireError
from merchant.gateway.profile import Profile
from merchant.jobs.turn import Turn
from merchant.rules.alerts import AlertKind
from merchant.storage import tables
from merchant.storage.records import Callback

T = TypeVar("T")
log = logging.getLogger(__name__)

PAGES_READ = 4
CALLBACKS_READ = 200


def watch_profile(context: Context, turn: Turn) -> None:
    try:
        problems = _problems(context)
        if any(problems.values()):
            # A list that changes between two reads can look wrong once.
            turn.checkpoint()
            problems = {name: problems[name] and it for name, it in _problems(context).items()}
    except GatewayError as error:
        log.warning("could not check the wire profile: %s", error)  # other jobs alert on it
        return
    for subject, problem in problems.items():
        context.report(AlertKind.PROFILE_MISMATCH, subject, problem)


def _problems(context: Context) -> dict[str, str | None]:
    profile, gateway = context.profile, context.gateway
    listed, chargeable = (
        [row for page in islice(gateway.raw_pages(route, {}), PAGES_READ) for row in page]
        for route in ("subscriptions", "chargeable")
    )
    with context.database.read() as tx:
        recent = tx.find(Callback, order_by=[tables.callbacks.c.id.desc()], limit=CALLBACKS_READ)
    overlooked = [
        *checks.overlooked_in_list(profile, "subscriptions", listed),
        *checks.overlooked_in_list(profile, "chargeable", chargeable),
        *checks.overlooked_in_callbacks(profile, (each.body for each in recent)),
    ]
    due = _readable(profile, wire.read_chargeable, chargeable)
    status = checks.wrong_status(_readable(profile, wire.read_row, listed), due)
    arrivals = ((each.body, each.received_at) for each in recent)
    latest = max((each.next_pay_time or 0 for each in due), default=0)
    zone = checks.time_zone(profile, arrivals, latest, context.clock.now())
    paging = paging_check.check(gateway)
    return {
        "names": str(overlooked[0]) if overlooked else None,
        "status values": status and f"{status}; see [row_status] in the wire profile",
        "time zone": f"approvals arrived at times that fit {zone.name}; see format.time_zone"
        if zone and zone.certain and not zone.fits
        else None,
        "paging": f"{paging.detail}; see [paging]" if paging.status == "failed" else None,
    }


def _readable(
    profile: Profile, read: Callable[[Profile, object], T | None], rows: list[object]
) -> list[T]:
    found = []
    for values in rows:
        with suppress(WireError):  # reconciliation and billing alert on those
            found.append(read(profile, values))
    return list(filter(None, found))
