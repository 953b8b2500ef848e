"""Guessing the profile lines that would make a reply readable.

Guesses go into a draft and the reading is tried again, so that one run finds every wrong name and
not just the first. The draft is only ever printed.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, TypeVar

from merchant.gateway import times, wire
from merchant.gateway.errors import MissingField, UnknownValue, WireError
from merchant.gateway.profile import Profile
from merchant.gateway.profile_rules import may_be_empty, spelling

T = TypeVar("T")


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
    "paging.rows": (r"", _listed),
    "paging.count": (r"^total(count|rows|elements|records|items|num)?$|^count$", wire.integer),
    "row.subscription_id": (r"^(sub\w*)?(id|no)$", wire.integer),
    "row.plan_id": (r"plan", wire.integer),
    "row.chain_id": (r"chain|network", wire.integer),
    "row.user_id": (r"(user|customer|member|account)(id|no|identifier)?$|^uid$", wire.text),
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
    "callback.status": (r"status|state|result|outcome", wire.text),
    "callback.amount": (r"amount|value|price", wire.integer),
    "callback.reason": (r"reason|err|fail|msg|message", wire.text),
}
# These three are evidence of payment. An approval's hash or an allowance has the same shape.
_OF_A_CHARGE = ("row.tx_hash", "row.next_pay_time", "callback.amount")
_OF_SOMETHING_ELSE = re.compile(
    r"approv|allow|auth|permit|regist|sign|creat|init|first|subscribe|^sub(scription)?(tx|trans)"
    r"|cancel|revo[kc]|unsub|terminat|refund|fail|retry|pending|fee|gas"
)
# Only words are guessed at. A number could mean anything, and so could the chargeable flag.
_WORDS = {
    "row_status": {
        "approved": r"active|approved?|authori[sz]ed|subscribed",
        "link_created": r"created?|new|init|linkcreated",
        "signed": r"signed|registered",
        "revoked": r"cancell?(ed)?|revoked?|terminated?|unsubscribed",
    },
    "callback_type": {
        "register": r"(subscription)?(register(ed)?|signed)",
        "approve": r"(subscription)?approved?",
        "billing": r"(subscription)?(billing|charge|payment)",
        "cancel": r"(subscription)?(cancell?(ed)?|revoked?)",
    },
    "callback_status": {
        "success": r"success(ful)?|succeeded|ok",
        "pending": r"pending|processing|waiting",
        "failed": r"fail(ed|ure)?|error",
    },
}


class Draft:
    def __init__(self, configured: Profile) -> None:
        self.configured = configured
        self.profile = configured.copy()
        self.saw_zoneless_time = False
        self.latest_chargeable = 0  # the latest next pay time among rows that may be charged now
        self._guessed: set[str] = set()
        self._appeared: set[str] = set()

    @property
    def changed(self) -> bool:
        return self.profile.tables != self.configured.tables

    def suggest(self, key: str, value: object) -> None:
        self.profile.set(key, value)
        self._guessed.add(key)

    def note_time(self, value: object) -> None:
        self.saw_zoneless_time |= zoneless(value) is not None

    def read(self, read: Callable[[], T], errors: list[WireError]) -> T | None:
        """Call `read` until it works or no guess is left. Each error met is added to `errors`."""
        while True:
            try:
                return read()
            except WireError as error:
                errors.append(error)
                if not self._mend(error):
                    return None

    def overlooked(self, keys: Iterable[str], received: Iterable[object]) -> Iterator[WireError]:
        """With nulls left out a wrong name reads as null. Only an unused look-alike shows it."""
        if not self.profile["format.omits_nulls"]:
            return
        merged = {n: v for each in received if isinstance(each, dict) for n, v in each.items()}
        for key in keys:
            name = self.profile[key]
            if name in merged:
                self._appeared.add(key)
            elif name and (alike := self._candidates(key, merged)):
                if len(alike) == 1 and key not in self._appeared:
                    self.suggest(key, alike[0])
                problem = f"{name} never appears, and {' or '.join(alike)} looks like it"
                yield WireError(problem, key=key, received=merged)

    def remedy(self, error: WireError) -> str:
        """What to do about an error that `read` has met."""
        if isinstance(error, UnknownValue):
            if spelling(error.value) not in self.profile.meanings[error.key.strip("[]")]:
                return f"Find its meaning in the vendor's console, and list it under {error.key}."
        elif error.key not in self._guessed:
            missing, advice = isinstance(error, MissingField), f"Set {error.key} in PAY_PROFILE."
            if may_be_empty(error.scope, error.general_key) and (
                missing or error.key == "paging.page"
            ):
                advice += ' If the gateway has no such thing, set it to "".'
            if missing and not self.profile["format.omits_nulls"]:
                advice += " If it is left out when null, set format.omits_nulls."
            return advice
        return "See the suggested profile."

    def as_toml(self) -> str:
        return self.profile.as_toml()

    def _mend(self, error: WireError) -> bool:
        if isinstance(error, UnknownValue):
            return self._guess_meaning(error.key.strip("[]"), error.value)
        missing = isinstance(error, MissingField) and self.profile[error.key] not in error.received
        return missing and error.key not in self._guessed and self._guess_name(error)

    def _guess_name(self, error: WireError) -> bool:
        fitting = self._candidates(error.key, error.received)
        # Between two that fit, the operator has to choose.
        if len(fitting) == 1:
            self.suggest(error.key, fitting[0])
        return len(fitting) == 1

    def _candidates(self, key: str, received: Mapping[str, Any]) -> list[str]:
        if key not in _NAMES:
            return []
        pattern, parse = _NAMES[key]
        table = key.partition(".")[0]
        tables = ("row", "callback") if table == "callback" else (table,)
        taken = [name for each in tables for name in self.profile.tables[each].values()]
        fitting = [
            name
            for name, value in received.items()
            if name not in taken and re.fullmatch(r"[\w.-]{1,60}", name, re.ASCII)
            if re.search(pattern, _plain(name)) and _fits(value, parse)
            if not (key in _OF_A_CHARGE and _OF_SOMETHING_ELSE.search(_plain(name)))
        ]
        if key == "row.tx_hash":
            # A hash that is there while another is still empty is likely the approval's.
            empty = [name for name in fitting if not wire.hash_if_any(received[name] or "")]
            return empty or fitting
        return fitting

    def _guess_meaning(self, table: str, value: object) -> bool:
        if not isinstance(value, str) or not (value.isascii() and value.isprintable()):
            return False
        for meaning, words in _WORDS.get(table, {}).items():
            if re.fullmatch(words, _plain(value)):
                key = f"{table}.{meaning}"
                self.suggest(key, [*self.profile[key], value])
                return True
        return False


def zoneless(value: object) -> datetime | None:
    """The time, if it is written as text with no zone."""
    if not isinstance(value, str) or value.strip().isdigit():
        return None
    try:
        moment = times.parse(value)
    except ValueError:
        return None
    return None if moment.tzinfo else moment


def _plain(name: str) -> str:
    return re.sub(r"[ _.-]", "", name).lower()


def _fits(value: object, parse: Callable[[Any], object]) -> bool:
    try:
        if value is not None and value != "":
            parse(value)
    except ValueError:
        return False
    return True
