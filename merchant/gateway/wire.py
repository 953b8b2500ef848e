"""Reading the gateway's JSON through the wire profile. Nothing defaults to paid or chargeable."""

import json
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from urllib.parse import quote, urlsplit

from merchant.gateway import names
from merchant.gateway.fields import Fields
from merchant.gateway.profile import Profile
from merchant.rules.facts import Charge, Chargeable, Failure, Link, Report, gateway_key
from merchant.rules.records import AuthorizationStatus, GatewayId, Plan

TEXT_ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.:+/=-]{0,199}$"

_INTEGER = re.compile(r"[0-9]{1,78}")
_DECIMAL = re.compile(r"[0-9]{1,78}(\.[0-9]{1,78})?([eE][+-]?[0-9]{1,2})?")
_HASH = re.compile(r"(?:0[xX])?([0-9a-fA-F]{64})")
# September 2001. A link's expiry that is earlier than this is a duration.
_EARLIEST_TIME = 10**9
_LONGEST_LINK = 10 * 365 * 86400
_CALLBACK_STATUS = {
    "register": AuthorizationStatus.SIGNED,
    "approve": AuthorizationStatus.APPROVED,
    "billing": AuthorizationStatus.APPROVED,
    "cancel": AuthorizationStatus.REVOKED,
}


def parse_json(raw: bytes) -> Any:
    """The decoded body, or None if it is not JSON. Fractions never become floats."""
    try:
        return json.loads(raw, parse_float=Decimal)
    except (ValueError, RecursionError, ArithmeticError):
        return None


def integer(value: object) -> int:
    digits = str(value).strip()
    if not _INTEGER.fullmatch(digits) or int(digits) >> 256:
        raise ValueError("an integer of up to 256 bits")
    return int(digits)


def gateway_id(value: object) -> GatewayId:
    """An ID in the form in which it came."""
    number = integer(value)
    return value.strip() if isinstance(value, str) else number


def text_id(value: object) -> GatewayId:
    """The same, where IDs may also be hex or text."""
    if not isinstance(value, str):
        return gateway_id(value)
    if not re.fullmatch(TEXT_ID_PATTERN, value.strip()):
        raise ValueError("an ID of up to 200 letters, digits and _ . : + / = -")
    return value.strip()


def id_reader(profile: Profile) -> Callable[[object], GatewayId]:
    """For the IDs of subscriptions and plans. A chain's is always a number."""

    def integer_id(value: object) -> GatewayId:
        try:
            return gateway_id(value)
        except ValueError as expected:
            raise ValueError(f'{expected}, unless format.ids is "text"') from None

    return text_id if profile["format.ids"] == "text" else integer_id


def hash32(value: object) -> str:
    """Lower-case hex without `0x`, the one form in which hashes are stored and compared."""
    match = _HASH.fullmatch(value.strip()) if isinstance(value, str) else None
    if not match:
        raise ValueError("32 bytes of hex")
    return match[1].lower()


def hash_if_any(value: object) -> str | None:
    """A contract writes zeros for "none", and that must not pass for the hash of a charge."""
    return None if re.fullmatch(r"(0[xX])?0*", str(value).strip()) else hash32(value)


def text(value: object) -> str:
    """Text that any database and page can hold."""
    if isinstance(value, dict | list):
        raise ValueError("text")
    return str(value).strip()[:2000].replace("\0", "").encode(errors="replace").decode()


def read_link_id(reply: Fields) -> GatewayId:
    return reply.required("link.subscription_id", id_reader(reply.profile))


def read_link(profile: Profile, reply: Fields, page_url: str, now: int) -> Link:
    url = reply.required("link.url", lambda value: on_origin(page_url, value))

    def moment(value: object) -> int | None:
        if (time := reply.time(value)) and time < _EARLIEST_TIME:
            raise ValueError("a time; a duration belongs in link.expires_in")
        return time

    def duration(value: object) -> int:
        if not 0 < (seconds := integer(value)) <= _LONGEST_LINK:
            raise ValueError("a duration in seconds; a time belongs in link.expires_at")
        return seconds

    if seconds := reply.optional("link.expires_in", duration):
        return Link(url, now + seconds)
    if expires_at := reply.if_named("link.expires_at", moment):
        return Link(url, expires_at)
    seconds = reply.if_named("link.expires_in", duration)
    return Link(url, now + (seconds or profile["link.lifetime_seconds"]))


def on_origin(page_url: str, payment_url: object) -> str:
    """The link on our configured page origin. Any scheme or host in `payment_url` is dropped."""
    if not isinstance(payment_url, str):
        raise ValueError("a link")
    parts = urlsplit(payment_url.strip())
    path = "/" + parts.path.lstrip("/\\")
    prefix = urlsplit(page_url).path
    if parts.netloc and path.startswith(prefix + "/"):
        path = path.removeprefix(prefix)
    tail = parts._replace(scheme="", netloc="", path=path).geturl()
    return page_url + quote(tail, safe="/?#&=%+:@,;!$*()~", errors="replace")


def read_row(profile: Profile, values: object) -> Report:
    """A row of the subscription list. It shows the last charge, but no amount and no failure."""
    row = Fields(profile, values, "row", "subscriptions")
    subscription_id = row.required("row.subscription_id", id_reader(profile))
    status = AuthorizationStatus(row.meaning("row.status", "row_status"))
    # Until approval there may be nothing to put in the other fields.
    unapproved = status in (AuthorizationStatus.LINK_CREATED, AuthorizationStatus.SIGNED)
    read = row.optional if unapproved else row.nullable
    tx_hash = read("row.tx_hash", hash_if_any)
    next_pay_time = read("row.next_pay_time", row.time)
    return Report(
        subscription_id=subscription_id,
        plan_id=_plan_key(row),
        user_id=row.if_named("row.user_id", text),
        chain_id=row.if_named("row.chain_id", integer),
        status=status,
        user_hash=read("row.user_hash", hash32),
        wallet=read("row.wallet", text),
        next_pay_time=next_pay_time,
        charge=Charge(tx_hash, next_pay_time) if tx_hash and not unapproved else None,
        listed=True,
    )


def read_chargeable(profile: Profile, values: object) -> Chargeable | None:
    """A row of the chargeable list, or None if its flag says that it may not be charged."""
    row = Fields(profile, values, "row", "chargeable")
    subscription_id = row.required("row.subscription_id", id_reader(profile))
    if row.meaning("row.chargeable", "chargeable") != "yes":
        return None
    return Chargeable(
        subscription_id=subscription_id,
        user_hash=row.required("row.user_hash", hash32),
        user_hash_as_sent=row.required("row.user_hash", text),
        next_pay_time=row.nullable("row.next_pay_time", row.time),
        only_source=not profile.name_in("subscriptions", "row.user_hash"),
    )


def callback_fields(profile: Profile, body: bytes) -> Fields:
    """With its type as the scope."""
    fields = Fields(profile, parse_json(body), "callback")
    fields.scope = fields.meaning("callback.type", "callback_type")
    return fields


def callback_key(profile: Profile, body: bytes) -> str:
    """The gateway key of the subscription that a callback is about."""
    fields = callback_fields(profile, body)
    return gateway_key(fields.required("row.subscription_id", id_reader(profile)))


def outcome(fields: Fields) -> str:
    """A callback that carries no outcome is sent only on success."""
    named = fields.name("callback.status")
    return fields.meaning("callback.status", "callback_status") if named else "success"


def read_callback(profile: Profile, body: bytes, plan: Plan | None = None) -> Report:
    """Without the plan, an amount in whole tokens is checked but left out."""
    fields = callback_fields(profile, body)
    kind, result = fields.scope or "", outcome(fields)
    charge = failure = None
    if kind == "billing" and result == "success":
        charge = Charge(
            fields.if_named("row.tx_hash", hash_if_any) or "",
            fields.nullable("row.next_pay_time", fields.time),
            _amount(fields, plan),
        )
    elif kind == "billing" and result == "failed":
        failure = Failure(
            fields.optional("row.tx_hash", hash_if_any) or "",
            fields.optional("row.next_pay_time", fields.time),
            fields.nullable("callback.reason", text) or "",
        )
    return Report(
        subscription_id=fields.required("row.subscription_id", id_reader(profile)),
        plan_id=_plan_key(fields),
        user_id=fields.if_named("row.user_id", text),
        chain_id=fields.optional("row.chain_id", integer),
        status=_CALLBACK_STATUS[kind] if result == "success" else None,
        user_hash=fields.optional("row.user_hash", hash32),
        wallet=fields.optional("row.wallet", text),
        next_pay_time=charge.next_pay_time if charge else None,
        charge=charge,
        failure=failure,
    )


def _plan_key(fields: Fields) -> str | None:
    plan_id = fields.if_named("row.plan_id", id_reader(fields.profile))
    return None if plan_id is None else gateway_key(plan_id)


def _amount(fields: Fields, plan: Plan | None) -> int | None:
    """What the customer paid, in the token's smallest unit."""
    in_tokens = fields.profile["format.amounts"] == "tokens"
    scale: int = 10 ** (plan.decimals if plan else 78) if in_tokens else 1

    def units(value: Any) -> int:
        if not _DECIMAL.fullmatch(written := str(value).strip()):
            raise ValueError("an amount")
        if not in_tokens and not _INTEGER.fullmatch(written):
            raise ValueError('an integer, unless format.amounts is "tokens"')
        if (exact := Fraction(written) * scale).denominator != 1:
            raise ValueError("an amount that the token's decimals can hold")
        return int(exact) if plan is None and in_tokens else integer(int(exact))

    amount = fields.if_named("callback.amount", units)
    if amount is None:
        return None
    amount += fields.nullable("callback.fee", units) or 0
    if plan and amount != plan.amount:
        _refuse_other_form(fields, plan, amount, units)
    return None if plan is None and in_tokens else amount


def _refuse_other_form(
    fields: Fields, plan: Plan, amount: int, units: Callable[[Any], int]
) -> None:
    """Raise if the amount is the price in other units, or less a fee: then the profile is wrong."""
    name, scale = fields.name("callback.amount"), 10**plan.decimals
    if amount * scale == plan.amount:
        raise fields.wrong("format.amounts", f"{name} is the price in whole tokens")
    if amount == plan.amount * scale:
        raise fields.wrong("format.amounts", f"{name} is the price in the token's smallest unit")
    for other, value in names.flattened(fields.values).items():
        if "fee" in other.lower():
            try:
                is_net = amount + units(value) == plan.amount
            except ValueError:
                continue
            if is_net:
                raise fields.wrong("callback.fee", f"{name} is the price less {other!a:.60}")
