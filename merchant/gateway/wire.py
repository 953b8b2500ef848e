"""Reading the gateway's JSON through the wire profile. Nothing defaults to paid or chargeable."""

import json
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeVar

from merchant.gateway import times
from merchant.gateway.errors import MissingField, UnknownValue, WireError
from merchant.gateway.profile import Profile, spelling
from merchant.rules.facts import Charge, Chargeable, Failure, Report
from merchant.rules.records import AuthorizationStatus, GatewayId

T = TypeVar("T")

_INTEGER = re.compile(r"[0-9]{1,78}")
_HASH = re.compile(r"(?:0[xX])?([0-9a-fA-F]{64})")
_NUMBER = re.compile(r"[0-9]{1,19}(\.[0-9]+)?")
# Digits alone, as in 20240419152246. As milliseconds that would be the year 2611.
_COMPACT_TIME = re.compile(r"(20[0-9]{6})([0-9]{6})?")
_NO_TIME = re.compile(r"-1|0000-00-00.*")
# As seconds this is the year 5138, and as milliseconds 1973.
_MILLISECONDS_FROM = 10**11
_MICROSECONDS_FROM = 10**15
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


class Fields:
    """One JSON object, whose fields are looked up by profile key."""

    def __init__(self, profile: Profile, values: object, table: str) -> None:
        if not isinstance(values, dict):
            raise WireError("expected a JSON object", key=f"[{table}]", received={})
        self.profile = profile
        self.values: dict[str, Any] = values

    def required(self, key: str, parse: Callable[[Any], T | None]) -> T:
        value = self.optional(key, parse)
        if value is None:
            raise self.missing(key)
        return value

    def nullable(self, key: str, parse: Callable[[Any], T]) -> T | None:
        """A field that may be null but must be there, so that a wrong name cannot pass for null."""
        name = self.profile[key]
        if name and name not in self.values and not self.profile["format.omits_nulls"]:
            raise self.missing(key)
        return self.optional(key, parse)

    def contents(self, key: str, parse: Callable[[Any], T]) -> T | None:
        """The field that holds rows. It cannot have been left out as null if another has them."""
        if self.profile[key] not in self.values and _holds_rows(self.values):
            raise self.missing(key)
        return self.nullable(key, parse)

    def optional(self, key: str, parse: Callable[[Any], T]) -> T | None:
        name = self.profile[key]
        value = self.values.get(name) if name else None
        if value is None or (isinstance(value, str) and not value.strip()):
            return None
        try:
            return parse(value)
        except ValueError as expected:
            problem = f"{name} is {value!a:.80}, not {expected}"
            raise WireError(problem, key=key, received=self.values) from None

    def meaning(self, key: str, table: str) -> str:
        value = self.required(key, lambda value: value)
        try:
            return self.profile.meanings[table][spelling(value)]
        except KeyError:
            problem = f"{self.profile[key]} has the unknown value {value!a:.80}"
            raise UnknownValue(
                problem, key=f"[{table}]", received=self.values, value=value
            ) from None

    def time(self, value: object) -> int | None:
        """Unix seconds from seconds, milliseconds or text. Zero means that there is no time."""
        written = f"{value:f}" if _is_modest(value) else str(value).strip()
        if compact := _COMPACT_TIME.fullmatch(written):
            written = f"{compact[1]}T{compact[2] or '000000'}"
        if _NO_TIME.fullmatch(written):
            return None
        if _NUMBER.fullmatch(written):
            seconds = int(written.partition(".")[0])
            if seconds >= _MICROSECONDS_FROM:
                seconds //= 10**9 if seconds >= _MICROSECONDS_FROM * 1000 else 10**6
            elif seconds >= _MILLISECONDS_FROM:
                seconds //= 1000
        else:
            moment = times.parse(written)
            seconds = int(
                moment.replace(tzinfo=moment.tzinfo or self.profile.time_zone).timestamp()
            )
        # A date such as 9999-12-31 stands for "never", and must still be printable.
        return min(seconds, _MILLISECONDS_FROM) if seconds > 0 else None

    def missing(self, key: str) -> MissingField:
        state = "empty" if self.profile[key] in self.values else "missing"
        return MissingField(f"{self.profile[key]} is {state}", key=key, received=self.values)


def _holds_rows(value: object, depth: int = 2) -> bool:
    if isinstance(value, dict):
        return depth > 0 and any(_holds_rows(each, depth - 1) for each in value.values())
    return isinstance(value, list) and any(isinstance(each, dict) for each in value)


def _is_modest(value: object) -> bool:
    """Whether it is a number such as 1.7e9, and short enough to write out."""
    return isinstance(value, Decimal) and 0 <= value.adjusted() < 19


def read_row(profile: Profile, values: object) -> Report:
    """A row of the subscription list. It shows the last charge, but no amount and no failure."""
    row = Fields(profile, values, "row")
    subscription_id = row.required("row.subscription_id", gateway_id)
    status = AuthorizationStatus(row.meaning("row.status", "row_status"))
    # Until approval there may be nothing to put in the other fields.
    unapproved = status in (AuthorizationStatus.LINK_CREATED, AuthorizationStatus.SIGNED)
    read = row.optional if unapproved else row.nullable
    tx_hash = read("row.tx_hash", hash_if_any)
    next_pay_time = read("row.next_pay_time", row.time)
    return Report(
        subscription_id=subscription_id,
        plan_id=row.required("row.plan_id", integer),
        user_id=row.required("row.user_id", text),
        chain_id=row.required("row.chain_id", integer) if profile["row.chain_id"] else None,
        status=status,
        user_hash=read("row.user_hash", hash32),
        wallet=read("row.wallet", text),
        next_pay_time=next_pay_time,
        charge=Charge(tx_hash, next_pay_time) if tx_hash and not unapproved else None,
    )


def read_chargeable(profile: Profile, values: object) -> Chargeable | None:
    """A row of the chargeable list, or None if its flag says that it may not be charged."""
    row = Fields(profile, values, "row")
    subscription_id = row.required("row.subscription_id", gateway_id)
    if row.meaning("row.chargeable", "chargeable") != "yes":
        return None
    return Chargeable(
        subscription_id=subscription_id,
        user_hash=row.required("row.user_hash", hash32),
        user_hash_as_sent=row.required("row.user_hash", text),
        next_pay_time=row.nullable("row.next_pay_time", row.time),
    )


def read_callback(profile: Profile, body: bytes) -> Report:
    fields = Fields(profile, parse_json(body), "callback")
    kind = fields.meaning("callback.type", "callback_type")
    outcome = fields.meaning("callback.status", "callback_status")
    charge = failure = None
    if kind == "billing" and outcome == "success":
        charge = Charge(
            fields.required("row.tx_hash", hash_if_any),
            fields.nullable("row.next_pay_time", fields.time),
            fields.required("callback.amount", integer),
        )
    elif kind == "billing" and outcome == "failed":
        failure = Failure(
            fields.required("row.tx_hash", hash32),
            fields.optional("row.next_pay_time", fields.time),
            fields.nullable("callback.reason", text) or "",
        )
    return Report(
        subscription_id=fields.required("row.subscription_id", gateway_id),
        plan_id=fields.required("row.plan_id", integer),
        user_id=fields.required("row.user_id", text),
        chain_id=fields.optional("row.chain_id", integer),
        status=_CALLBACK_STATUS[kind] if outcome == "success" else None,
        user_hash=fields.optional("row.user_hash", hash32),
        wallet=fields.optional("row.wallet", text),
        next_pay_time=charge.next_pay_time if charge else None,
        charge=charge,
        failure=failure,
    )
