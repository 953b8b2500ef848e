"""What the stored callbacks show about the profile."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from merchant.gateway import checks, lookalikes, wire
from merchant.gateway.errors import WireError
from merchant.gateway.fields import Fields
from merchant.gateway.profile import Profile
from merchant.gateway.profile_rules import CALLBACK_TYPES, spelling
from merchant.ops.doctor.findings import Finding, misfits
from merchant.ops.doctor.guessing import Draft
from merchant.ops.doctor.lists import misread_user
from merchant.ops.doctor.local import Stored
from merchant.rules.records import Plan


def check(stored: Stored, draft: Draft) -> Iterator[Finding]:
    if not stored.recent:
        yield Finding("callbacks", "not checked", "none has been stored")
        return
    bodies = [callback.body for callback in stored.set_aside]
    bodies += [callback.body for callback in stored.recent if callback.status == "waiting"]
    findings = diagnose(bodies, draft, [each.body for each in stored.recent], stored.plan_of.get)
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


def diagnose(
    bodies: Sequence[bytes],
    draft: Draft,
    others: Sequence[bytes] = (),
    plan_of: Callable[[str], Plan | None] = lambda key: None,
) -> list[Finding]:
    """Why `bodies` cannot be used. `others` have been, and must stay readable under the draft."""
    profile, errors = draft.profile, list[WireError]()

    def read(body: bytes) -> None:
        wire.read_callback(profile, body, plan_of(wire.callback_key(profile, body)))

    for fields in _typed(profile, [*bodies, *others]):
        draft.note(fields)
    for body in bodies:
        draft.read(partial(read, body), errors)
    for fields in _typed(profile, bodies):
        errors += misread_user(draft, fields)
        errors += _other_outcome(draft, fields)
    errors += draft.overlooked(checks.overlooked_in_callbacks(profile, [*bodies, *others]))
    for body in others if draft.changed else ():
        draft.read(partial(read, body), [])
    return list(misfits("callbacks", errors, draft))


def check_reasons(stored: Stored, draft: Draft) -> Iterator[Finding]:
    reasons = []
    for fields in checks.of_type(draft.profile, "billing", (each.body for each in stored.recent)):
        with suppress(WireError):
            if wire.outcome(fields) == "failed":
                reasons.append(fields.optional("callback.reason", wire.text))
    if reasons and not any(reasons) and not draft.profile["failure.dun_without_reason"]:
        draft.suggest("failure.dun_without_reason", True)
        detail = "no failed charge came with a reason, so customers are not told of it"
        yield Finding("failure reasons", "warning", detail, "See the suggested profile.")


def check_time_zone(stored: Stored, draft: Draft, now: int) -> Iterator[Finding]:
    arrivals = ((callback.body, callback.received_at) for callback in stored.recent)
    zone = checks.time_zone(draft.profile, arrivals, draft.latest_chargeable, now)
    ours = draft.profile["format.time_zone"]
    if zone is None:
        if draft.saw_zoneless_time:
            detail = f"times have no zone and are read as {ours}"
            yield Finding("time zone", "not checked", f"{detail}; compare one with the console")
        return
    detail = f"approvals arrived at times that fit {zone.name}"
    if zone.fits:
        yield Finding("time zone", "ok", detail)
        return
    detail += f", and format.time_zone is {ours}"
    if zone.certain:
        draft.suggest("format.time_zone", zone.name)
        yield Finding("time zone", "failed", detail, "See the suggested profile.")
    else:
        remedy = (
            "Compare a next pay time with the vendor's console. If the plan is first due some"
            f' time after approval, all is well; otherwise set format.time_zone to "{zone.name}".'
        )
        yield Finding("time zone", "warning", detail, remedy)


def _typed(profile: Profile, bodies: Sequence[bytes]) -> Iterator[Fields]:
    return (fields for kind in CALLBACK_TYPES for fields in checks.of_type(profile, kind, bodies))


def _other_outcome(draft: Draft, fields: Fields) -> Iterator[WireError]:
    """A charge that reads as a success, while a field that we do not read says otherwise."""
    with suppress(WireError):
        if fields.scope != "billing" or wire.outcome(fields) != "success":
            return
        alike = lookalikes.find(draft.profile, "billing", "callback.status", fields.values)
        if len(alike) == 1:
            said = spelling(fields.values.get(alike[0]))
            if draft.profile.meanings["callback_status"].get(said) != "success":
                problem = f"{fields.name('callback.status')} says success, but {alike[0]} does not"
                error = fields.wrong("callback.status", problem)
                draft.suggest("fields.billing.status", alike[0])
                draft.note_mended(error)
                yield error
