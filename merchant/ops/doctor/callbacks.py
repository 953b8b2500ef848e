"""What the stored callbacks show about the profile."""

from collections import Counter
from collections.abc import Iterator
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
    if not stored.set_aside:
        yield Finding("callbacks", "ok", "none is set aside")
        return
    errors: list[WireError] = []
    for callback in stored.set_aside:
        draft.read(partial(wire.read_callback, draft.profile, callback.body), errors)
    yield from misfits("callbacks", errors, draft)
    detail = f"{stored.set_aside_count} set aside, the latest because {stored.set_aside[0].summary}"
    remedy = (
        "Correct the profile, restart, and run `paycycle-merchant callbacks replay`."
        if errors or draft.changed
        else "They can be read now: run `paycycle-merchant callbacks replay`. Dismiss any that"
        " come back because they are not about your subscriptions."
    )
    yield Finding("callbacks", "failed", detail, remedy)


def check_time_zone(stored: Stored, draft: Draft) -> Iterator[Finding]:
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
        draft.suggest("format.time_zone", name)
        detail = f"approvals arrived at times that fit {name}, and format.time_zone is {zone}"
        yield Finding("time zone", "failed", detail, "See the suggested profile.")
    elif draft.saw_zoneless_time:
        detail = f"times have no zone and are read as {zone}; compare one with the vendor's console"
        yield Finding("time zone", "not checked", detail)
