"""Which of the fields that we received, and do not read, could be the one that a key means."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from merchant.gateway import names, times, wire
from merchant.gateway.profile import Profile
from merchant.gateway.profile_rules import SCOPES


def _listed(value: object) -> None:
    if not isinstance(value, list):
        raise ValueError


def _time(value: object) -> None:
    if not str(value).isdigit():
        times.parse(str(value))


def _anything(value: object) -> None:
    pass


# For each key: what its name is likely to match, without case or underscores, and its kind.
_NAMES: dict[str, tuple[str, Callable[[Any], object]]] = {
    "envelope.code": (r"code|^status$", wire.text),
    "envelope.data": (r"data|result|payload|body", _anything),
    "link.subscription_id": (r"^(sub\w*)?(id|no)$", wire.text_id),
    "link.url": (r"url|link", wire.text),
    "link.expires_at": (r"expir\w*(time|at|date)$|deadline|validuntil", _time),
    "link.expires_in": (r"countdown|expir\w*(in|seconds)$|ttl|timeout|duration", wire.integer),
    "paging.rows": (r"", _listed),
    "paging.count": (r"total(count|rows|elements|records|items|num)?$|^count$", wire.integer),
    "row.subscription_id": (r"^(sub\w*)?(id|no)$", wire.text_id),
    "row.plan_id": (r"plan(id|no|code)?$", wire.text_id),
    "row.chain_id": (r"chain|network", wire.integer),
    "row.user_id": (r"(user|customer|member|account)(id|no|identifier)?$|^u?uid$", wire.text),
    "row.user_hash": (r"(user|customer|sub)\w*hash", wire.hash32),
    "row.wallet": (r"^(from|payer|wallet|user|sender)?(address|addr|wallet)$|^payer$", wire.text),
    "row.status": (r"^(sub\w*)?(status|state)$", wire.text),
    "row.next_pay_time": (r"next|due", _time),
    "row.tx_hash": (
        r"(txn?|trans(action|fer)?)(hash|id)?$|(pay(ment)?|bill(ing)?|charge)hash$|^hash$",
        wire.hash_if_any,
    ),
    "row.chargeable": (r"chargeable|billable", wire.text),
    "callback.type": (r"type|event|kind", wire.text),
    "callback.status": (r"^(?!sub\w*stat).*(status|state|result|outcome)", wire.text),
    "callback.amount": (r"amount|value|price", lambda value: float(str(value))),
    "callback.fee": (r"^(?!.*gas).*fee", lambda value: float(str(value))),
    "callback.reason": (r"reason|err|fail|msg|message", wire.text),
}
# These three are evidence of payment. An approval's hash or an allowance has the same shape.
_OF_A_CHARGE = ("row.tx_hash", "row.next_pay_time", "callback.amount")
_OF_SOMETHING_ELSE = re.compile(
    r"approv|allow|auth|permit|regist|sign|creat|init|first|subscribe|^sub(scription)?(tx|trans)"
    r"|cancel|revo[kc]|unsub|terminat|refund|fail|retry|pending|fee|gas"
)
# How an outcome's name may begin, where each type of callback has its own.
_OUTCOME_OF = {
    "register": r"regist|sign",
    "approve": r"approv|auth",
    "billing": r"bill|charge|pay|tx|trans",
    "cancel": r"cancel|revo[kc]|unsub",
}


def find(profile: Profile, scope: str | None, key: str, received: Mapping[str, Any]) -> list[str]:
    """Their names, with a nested field's as its path."""
    if key not in _NAMES:
        return []
    (pattern, parse), taken = _NAMES[key], _taken(profile, scope, key)
    flat = dict(received) if key.startswith("envelope.") else names.flattened(received)
    fitting = [
        name
        for name, value in flat.items()
        if name not in taken and re.fullmatch(r"[\w.-]{1,60}", name, re.ASCII)
        if any(re.search(pattern, each) for each in _readings(name)) and _fits(value, parse)
        if not (key in _OF_A_CHARGE and _OF_SOMETHING_ELSE.search(plain(name)))
    ]
    preferred: list[str] = []
    if key == "row.tx_hash":
        # A hash that is there while another is still empty is likely the approval's.
        preferred = [name for name in fitting if not wire.hash_if_any(flat[name] or "")]
    elif key == "row.user_id":
        preferred = [name for name in fitting if is_our_user(flat[name])]
    elif key == "callback.status" and scope in _OUTCOME_OF:
        others = "|".join(words for kind, words in _OUTCOME_OF.items() if kind != scope)
        fitting = [name for name in fitting if not re.match(others, plain(name))]
        preferred = [name for name in fitting if is_outcome_of(scope, name)]
    return preferred or fitting


def is_outcome_of(scope: str | None, name: str) -> bool:
    """Whether the name, such as `billingStatus`, is for this type of callback alone."""
    return scope in _OUTCOME_OF and bool(re.match(_OUTCOME_OF[scope], plain(name)))


def is_our_user(value: object) -> bool:
    return isinstance(value, str) and value.startswith("cus_")


def plain(name: str) -> str:
    return re.sub(r"[ _.-]", "", name).lower()


def _readings(path: str) -> list[str]:
    """`plan.id` reads as `planId`. `data.status` also reads as `status`, but not as `id`."""
    last = plain(path.rpartition(".")[2])
    return [plain(path), *([last] if last not in ("id", "no", "hash") else [])]


def _taken(profile: Profile, scope: str | None, key: str) -> set[str]:
    table = key.partition(".")[0]
    keys = (*SCOPES[scope], "callback.type") if scope else ()
    in_use = [profile.name_in(scope, each) for each in keys if "." in each]
    if scope:  # a callback may repeat the row's state, which is not its outcome
        in_use.append(profile.name_in("subscriptions", "row.status"))
    return {
        m for name in in_use or profile.tables[table].values() for m in names.mentioned(str(name))
    }


def _fits(value: object, parse: Callable[[Any], object]) -> bool:
    try:
        if value is not None and value != "":
            parse(value)
    except ValueError:
        return False
    return True
