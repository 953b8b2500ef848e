"""Ways in which a gateway may differ from the built-in profile. All are invented."""

import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from decimal import Decimal

from tests.merchant.stubs import PRICE

LISTS = ("subscriptions", "chargeable")
CALLBACKS = ("register", "approve", "billing", "cancel")
FEE = 300_000


@dataclass(frozen=True)
class Quirk:
    name: str
    touches: str  # two quirks that share a word here cannot be mixed
    profile: dict  # the keys that answer it
    clue: str  # a pattern; where it stops billing, an alert must match
    # Changes a row, a callback or a link's reply in place. `where` says which it is.
    write: Callable = lambda values, where: None
    needs: dict = field(default_factory=dict)  # by request: field and value, or None if unwanted
    habits: dict = field(default_factory=dict)  # attributes of the gateway

    def __repr__(self):
        return self.name


def rename(old, new, *places):
    def write(values, where):
        if old in values and where in (places or (*LISTS, *CALLBACKS)):
            values[new] = values.pop(old)

    return write


def drop(name, *places):
    return lambda values, where: where in places and values.pop(name, None)


def rewrite(name, convert, *places):
    def write(values, where):
        if values.get(name) and where in (places or (where,)):
            values[name] = convert(values[name])

    return write


def both(*writers):
    return lambda values, where: [write(values, where) for write in writers]


def state_as_status(values, where):
    if where in CALLBACKS:
        values["billingStatus"], values["status"] = values["status"], values["subscriptionStatus"]
        if where != "billing":
            del values["billingStatus"]


def nest(values, where):
    if where in ("subscriptions", *CALLBACKS):
        values["lastCharge"] = {"hash": values.pop("transferHash")}
        values["plan"] = {"id": values.pop("planId")}


def split_state(values, where):
    if where == "subscriptions":
        revoked = values["subscriptionStatus"] == 3
        values["cancelStatus"] = 0 if revoked else 1
        values["subscriptionStatus"] = 0 if revoked else values["subscriptionStatus"]


def failure_without_hash(values, where):
    if "failReason" in values:
        del values["transferHash"]


def own_user_number(values, where):
    if "userId" in values:
        values["uuid"], values["userId"] = values["userId"], zlib.crc32(values["userId"].encode())


def net_of_fee(values, where):
    if "amount" in values:
        values["amount"], values["feeAmount"] = str(PRICE - FEE), str(FEE)


def in_china(seconds):
    return f"{datetime.fromtimestamp(seconds, timezone(timedelta(hours=8))):%F %T}"


def sends(request, name, variable, value):
    return Quirk(
        f"{request} needs {name}",
        f"{request}-{name}",
        {f"extra.{request}.{name}": variable},
        name,
        needs={request: {name: value}},
    )


QUIRKS = [
    Quirk(
        "outcome beside the subscription's state",
        "status",
        {"callback.status": "", "fields.billing.status": "billingStatus"},
        r"callback\.status|fields\.\w+\.status|callback_status",
        state_as_status,
    ),
    Quirk(
        "a status field for each callback type",
        "status",
        {f"fields.{kind}.status": f"{kind}Result" for kind in CALLBACKS},
        r"status",
        both(*(rename("status", f"{kind}Result", kind) for kind in CALLBACKS)),
    ),
    Quirk(
        "an outcome on billing only",
        "status",
        {"callback.status": "", "fields.billing.status": "status"},
        r"callback\.status",
        drop("status", "register", "approve", "cancel"),
    ),
    Quirk(
        "a failure with no hash",
        "hash",
        {},
        r"transferHash",
        failure_without_hash,
    ),
    Quirk(
        "no failure reason",
        "reason",
        {"callback.reason": "", "failure.dun_without_reason": True},
        r"failReason|no reason",
        drop("failReason", "billing"),
    ),
    sends("subscribe", "description", "Plan $plan_name at $$$amount", f"Plan Pro at ${PRICE}"),
    sends("subscribe", "currencyId", "$currency_id", 1),
    sends("unsubscribe", "userId", "$user_id", re.compile(r"cus_[\w-]+|\d+")),
    sends("subscriptions", "chainId", "$chain_id", "139"),
    sends("chargeable", "planId", "$plan_id", re.compile("7|plan-7")),
    sends("signer", "planId", "$plan_id", re.compile("7|plan-7")),
    Quirk(
        "takes no chainId",
        "chainId",
        {"request.chain_id": "", "signer.chain_id": ""},
        r"chainId",
        needs={"subscribe": {"chainId": None}, "signer": {"chainId": None}},
    ),
    Quirk(
        "no hash in rows, and billing callbacks are lost",
        "hash",
        {"fields.subscriptions.tx_hash": ""},
        r"tx_hash",
        drop("transferHash", *LISTS),
        habits={"loses_payments": True},
    ),
    Quirk(
        "no hash anywhere",
        "hash",
        {"row.tx_hash": ""},
        r"tx_hash",
        drop("transferHash", *LISTS, *CALLBACKS),
    ),
    Quirk("rows show the hash of a failed charge", "hash", {}, "", habits={"lists_failures": True}),
    Quirk(
        "userHash in the chargeable list only",
        "userHash",
        {"fields.subscriptions.user_hash": ""},
        r"user_hash",
        drop("userHash", "subscriptions", *CALLBACKS),
    ),
    Quirk(
        "another name in each list and in callbacks",
        "time",
        {
            "fields.subscriptions.next_pay_time": "nextBillingTime",
            "fields.callbacks.next_pay_time": "dueAt",
        },
        r"next_pay_time",
        both(
            rename("nextPayTime", "nextBillingTime", "subscriptions"),
            rename("nextPayTime", "dueAt", *CALLBACKS),
        ),
    ),
    Quirk(
        "times in another zone",
        "time",
        {"format.time_zone": "+08:00"},
        r"time_zone",
        rewrite("nextPayTime", in_china),
    ),
    Quirk(
        "a callback names the cycle that was paid",
        "time",
        {},
        "",
        habits={"names_paid_cycle": True},
    ),
    Quirk(
        "a row's state in two fields, and cancel callbacks are lost",
        "state",
        {"row.status": "cancelStatus == `0` && `3` || subscriptionStatus"},
        r"row\.status",
        split_state,
        habits={"loses_cancels": True},
    ),
    Quirk(
        "a link's expiry as a duration",
        "link",
        {"link.expires_at": "", "link.expires_in": "expireTime"},
        r"expireTime.*link\.expires_in",
        rewrite("expireTime", lambda _: 1800),
    ),
    Quirk(
        "a link that counts down",
        "link",
        {"link.expires_in": "countDown"},
        r"expireTime is missing",
        both(rewrite("expireTime", lambda _: 1800), rename("expireTime", "countDown", "link")),
    ),
    Quirk("no amount", "amount", {"callback.amount": ""}, r"amount", drop("amount", "billing")),
    Quirk(
        "whole tokens",
        "amount subscribe-description",
        {"format.amounts": "tokens"},
        r"format\.amounts",
        rewrite("amount", lambda units: str(Decimal(units) / 10**6)),
    ),
    Quirk("net of a fee", "amount", {"callback.fee": "feeAmount"}, r"callback\.fee", net_of_fee),
    Quirk("hex IDs", "ids", {"format.ids": "text"}, r"format\.ids", habits={"ids": "0x{:06X}"}),
    Quirk(
        "text IDs",
        "ids",
        {"format.ids": "text"},
        r"format\.ids",
        habits={"ids": "SUB-{}", "plan_id": "plan-7"},
    ),
    Quirk(
        "nested fields",
        "hash planId",
        {"row.tx_hash": "lastCharge.hash", "row.plan_id": "plan.id"},
        r"row\.plan_id|row\.tx_hash",
        nest,
    ),
    Quirk(
        "callbacks with no planId",
        "planId",
        {"fields.callbacks.plan_id": ""},
        r"planId is missing",
        drop("planId", *CALLBACKS),
    ),
    Quirk("one subscription for each user and plan", "reuse", {}, "", habits={"reuses_ids": True}),
    Quirk(
        "an integer for our user",
        "user",
        {"format.user_id": "integer"},
        r"userId",
        needs={"subscribe": {"userId": int}},
    ),
    Quirk(
        "our user as uuid",
        "user",
        {"request.user_id": "uuid", "row.user_id": "uuid"},
        r"uuid",
        own_user_number,
        needs={"subscribe": {"uuid": re.compile(r"cus_[\w-]+"), "userId": None}},
    ),
    Quirk(
        "callbacks signed with no path",
        "signature",
        {"callback_signature.signs_path": False},
        r"signs_path",
        habits={"signed_path": ""},
    ),
    Quirk("no filter by ID", "filter", {}, "", habits={"filters": False}),
    Quirk(
        "nulls left out",
        "nulls",
        {"format.omits_nulls": True},
        r"is missing",
        lambda values, where: [values.pop(k) for k, v in list(values.items()) if v is None],
    ),
]


def named(*starts):
    return [next(each for each in QUIRKS if each.name.startswith(start)) for start in starts]


def can_mix(quirks):
    words = [word for quirk in quirks for word in quirk.touches.split()]
    return len(words) == len(set(words))
