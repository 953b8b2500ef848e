"""Ways in which a profile can be wrong although every reply reads without an error.

`doctor` and the worker both run these. They only read.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from merchant.gateway import lookalikes, names, times, wire
from merchant.gateway.errors import WireError
from merchant.gateway.fields import Fields
from merchant.gateway.profile import Profile
from merchant.rules.calendar import HOUR
from merchant.rules.facts import Chargeable, Report
from merchant.rules.records import AuthorizationStatus

# Zones differ by half hours, and a callback comes within minutes of its event.
ZONE_STEP = 1800
LATENESS = 600
_NULLABLE = {
    "subscriptions": ("row.tx_hash", "row.next_pay_time", "row.user_hash", "row.wallet"),
    "chargeable": ("row.next_pay_time",),
}


class Overlooked(WireError):
    """A name that never appears, although other fields look like it."""

    alike: Sequence[str] = ()


class Zone(NamedTuple):
    """The time zone that the arrival of approvals points to."""

    name: str
    fits: bool  # the profile has it
    certain: bool  # otherwise the plan may simply be first due some hours after approval


def overlooked_in_list(profile: Profile, route: str, rows: Iterable[object]) -> list[Overlooked]:
    return list(_overlooked(profile, route, _NULLABLE[route], rows))


def overlooked_in_callbacks(profile: Profile, bodies: Iterable[bytes]) -> Iterator[Overlooked]:
    by_outcome: dict[str, list[object]] = {"success": [], "failed": [], "pending": []}
    for fields in of_type(profile, "billing", bodies):
        with suppress(WireError):
            by_outcome[wire.outcome(fields)].append(fields.values)
    yield from _overlooked(profile, "billing", ["row.next_pay_time"], by_outcome["success"])
    yield from _overlooked(profile, "billing", ["callback.reason"], by_outcome["failed"])


def of_type(profile: Profile, kind: str, bodies: Iterable[bytes]) -> Iterator[Fields]:
    for body in bodies:
        try:
            fields = wire.callback_fields(profile, body)
        except WireError:
            continue
        if fields.scope == kind:
            yield fields


def wrong_status(rows: Iterable[Report], due: Iterable[Chargeable]) -> str | None:
    """Numbers that are all known may still mean other things, and only a contradiction shows it."""
    statuses = {row.key: row.status for row in rows}
    for each in due:
        if (status := statuses.get(each.key)) not in (None, AuthorizationStatus.APPROVED):
            return f"subscription {each.key} is chargeable, yet its status reads as {status}"
    return None


def time_zone(
    profile: Profile, callbacks: Iterable[tuple[bytes, int]], latest_chargeable: int, now: int
) -> Zone | None:
    """A subscription is taken to fall due when it is approved, which dates that callback's time.

    `callbacks` are bodies with when they arrived. `latest_chargeable` is the latest next pay time
    among the rows that may be charged now.
    """
    offsets, written = Counter[int](), None
    for body, received_at in callbacks:
        for fields in of_type(profile, "approve", [body]):
            if moment := zoneless(fields):
                ahead = moment.replace(tzinfo=UTC).timestamp() - received_at
                offset = round(ahead / ZONE_STEP) * ZONE_STEP
                if abs(ahead - offset) <= LATENESS and abs(offset) <= 14 * HOUR:
                    offsets[offset] += 1
                    written = written or moment
    if not written or (ours := profile.time_zone.utcoffset(written)) is None:
        return None
    # With daylight saving both of a zone's offsets may show.
    if int(ours.total_seconds()) in offsets:
        return Zone(profile["format.time_zone"], fits=True, certain=True)
    offset = offsets.most_common(1)[0][0]
    name = f"{'-' if offset < 0 else '+'}{abs(offset) // HOUR:02}:{abs(offset) // 60 % 60:02}"
    # A time ahead of ours may be a later first charge, unless the row is chargeable already.
    certain = offset < ours.total_seconds() or latest_chargeable > now + LATENESS
    return Zone(name, fits=False, certain=certain)


def zoneless(fields: Fields) -> datetime | None:
    """The next pay time, if it is written as text with no zone."""
    try:
        value = names.find(fields.name("row.next_pay_time"), fields.values)
        if not isinstance(value, str) or value.strip().isdigit():
            return None
        moment = times.parse(value)
    except ValueError:
        return None
    return None if moment.tzinfo else moment


def _overlooked(
    profile: Profile, scope: str, keys: Iterable[str], received: Iterable[object]
) -> Iterator[Overlooked]:
    """Find names in the profile that never appear, although a field that we ignore looks alike.

    Where the gateway leaves nulls out, a wrong name reads as null, so nothing else would show it.
    """
    objects = [each for each in received if isinstance(each, dict)]
    merged: Mapping[str, Any] = {name: value for each in objects for name, value in each.items()}
    for key in keys if profile["format.omits_nulls"] else ():
        name = profile.name_in(scope, key)
        if not name or any(names.is_sent(name, each) for each in objects):
            continue
        if alike := lookalikes.find(profile, scope, key, merged):
            problem = f"{name} never appears, and {' or '.join(alike)} looks like it"
            in_force = profile.key_in(scope, key)
            error = Overlooked(problem, key=in_force, received=merged, read_as=(scope, key))
            error.alike = alike
            yield error
