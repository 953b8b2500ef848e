"""What the stored callbacks show about the profile."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial

from merchant.gateway import wire
from merchant.gateway.errors import WireError
from merchant.ops.doctor.findings import Finding, misfits
from merchant.ops.doctor.guessing import Draft, zoneless
from merchant.ops.doctor.local import Stored
from merchant.rules.calendar import HOUR

# Zones differ by half hours, and a callback comes within minutes of its event.
ZONE_STEP = 1800
LATENESS = 600


def check(stored: Stored, draft: Draft) -> Iterator[Finding]:
    if not stored.recent:
        yield Finding("callbacks", "not checked", "none has been stored")
        return
    bodies = [callback.body for callback in stored.set_aside]
    findings = diagnose(bodies, draft, [callback.body for callback in stored.recent])
    yield from findings
    if not stored.set_aside:
        if not findings:
            yield Finding("callbacks", "ok", "none is set aside")
        return
    detail = f"{stored.set_aside_count} set aside, the latest because {stored.set_aside[0].summary}"
    remedy = (
        "Correct the profile, restart, and run `paycycle-merchant callbacks replay`."
        if findings or draft.changed
        else "They can be read now. Import any unknown subscriptions that are yours to bill, run"
        " `paycycle-merchant callbacks replay`, and dismiss those that come back."
    )
    yield Finding("callbacks", "failed", detail, remedy)


def diagnose(bodies: Sequence[bytes], draft: Draft, others: Sequence[bytes] = ()) -> list[Finding]:
    """Why `bodies` cannot be read. `others` only add to what is known of the names in use."""
    errors: list[WireError] = []
    for body in bodies:
        draft.read(partial(wire.read_callback, draft.profile, body), errors)
    profile, received = draft.profile, map(wire.parse_json, [*bodies, *others])
    billing = [
        each
        for each in received
        if isinstance(each, dict)
        and profile.holds("callback_type.billing", each.get(profile["callback.type"]))
    ]
    for outcome, key in (("success", "row.next_pay_time"), ("failed", "callback.reason")):
        listed, name = f"callback_status.{outcome}", profile["callback.status"]
        errors += draft.overlooked(
            [key], [b for b in billing if profile.holds(listed, b.get(name))]
        )
    return list(misfits("callbacks", errors, draft))


def check_time_zone(stored: Stored, draft: Draft, now: int) -> Iterator[Finding]:
    """A subscription is taken to fall due when it is approved, which dates that callback's time."""
    profile, offsets = draft.profile, Counter[int]()
    written: datetime | None = None
    for callback in stored.recent:
        body = wire.parse_json(callback.body)
        if not isinstance(body, dict):
            continue
        value = body.get(profile["row.next_pay_time"])
        draft.note_time(value)
        approval = profile.holds("callback_type.approve", body.get(profile["callback.type"]))
        if approval and (moment := zoneless(value)):
            ahead = moment.replace(tzinfo=UTC).timestamp() - callback.received_at
            offset = round(ahead / ZONE_STEP) * ZONE_STEP
            if abs(ahead - offset) <= LATENESS and abs(offset) <= 14 * HOUR:
                offsets[offset] += 1
                written = written or moment
    zone = profile["format.time_zone"]
    if written:
        offset = offsets.most_common(1)[0][0]
        ours = profile.time_zone.utcoffset(written)
        # With daylight saving both of a zone's offsets may show.
        if ours is not None and int(ours.total_seconds()) in offsets:
            yield Finding("time zone", "ok", f"approvals arrived at times that fit {zone}")
            return
        name = f"{'-' if offset < 0 else '+'}{abs(offset) // HOUR:02}:{abs(offset) // 60 % 60:02}"
        detail = f"approvals arrived at times that fit {name}, and format.time_zone is {zone}"
        # A time ahead of ours may be a later first charge, unless the row is chargeable already.
        ahead_of_ours = ours is not None and offset > ours.total_seconds()
        if ahead_of_ours and draft.latest_chargeable <= now + LATENESS:
            remedy = (
                "Compare a next pay time with the vendor's console. If the plan is first due some"
                f' time after approval, all is well; otherwise set format.time_zone to "{name}".'
            )
            yield Finding("time zone", "warning", detail, remedy)
            return
        draft.suggest("format.time_zone", name)
        yield Finding("time zone", "failed", detail, "See the suggested profile.")
    elif draft.saw_zoneless_time:
        detail = f"times have no zone and are read as {zone}; compare one with the vendor's console"
        yield Finding("time zone", "not checked", detail)
