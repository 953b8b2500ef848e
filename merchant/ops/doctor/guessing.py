"""Guessing the profile lines that would make a reply readable.

Guesses go into a draft and the reading is tried again, so that one run finds every wrong name and
not just the first. The draft is only ever printed.
"""

import copy
import json
import re
from collections.abc import Callable
from datetime import datetime
from typing import Any, TypeVar

from merchant.gateway import wire
from merchant.gateway.errors import MissingField, UnknownValue, WireError
from merchant.gateway.profile import Profile, spelling

T = TypeVar("T")


def _listed(value: object) -> None:
    if not isinstance(value, list):
        raise ValueError


def _time(value: object) -> None:
    if not str(value).isdigit():
        datetime.fromisoformat(str(value).replace("/", "-"))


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
    "row.tx_hash": (r"tx|trans\w*(hash|id)|^hash$", wire.hash32),
    "row.chargeable": (r"chargeable|billable", wire.text),
    "callback.type": (r"type|event|kind", wire.text),
    "callback.status": (r"status|state|result|outcome", wire.text),
    "callback.amount": (r"amount|value|price", wire.integer),
    "callback.reason": (r"reason|err|fail|msg|message", wire.text),
}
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
        self.profile = Profile(copy.deepcopy(configured.tables))
        self.saw_zoneless_time = False
        self._guessed: set[str] = set()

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

    def remedy(self, error: WireError) -> str:
        """What to do about an error that `read` has met."""
        if isinstance(error, UnknownValue):
            if spelling(error.value) not in self.profile.meanings[error.key.strip("[]")]:
                return f"Find its meaning in the vendor's console, and list it under {error.key}."
        elif error.key not in self._guessed:
            nulls = " If it is left out when null, set format.omits_nulls."
            return f"Set {error.key} in PAY_PROFILE.{nulls * isinstance(error, MissingField)}"
        return "See the suggested profile."

    def as_toml(self) -> str:
        defaults, lines = Profile.load(), []
        for table, values in self.profile.tables.items():
            # JSON and TOML write text, numbers, truth values and lists of them alike.
            own = [
                f"{name} = {json.dumps(value, ensure_ascii=False)}"
                for name, value in values.items()
                if value != defaults.tables[table][name]
            ]
            lines += [f"[{table}]", *own, ""] if own else []
        return "\n".join(lines)

    def _mend(self, error: WireError) -> bool:
        if isinstance(error, UnknownValue):
            return self._guess_meaning(error.key.strip("[]"), error.value)
        missing = isinstance(error, MissingField) and self.profile[error.key] not in error.received
        return missing and error.key not in self._guessed and self._guess_name(error)

    def _guess_name(self, error: WireError) -> bool:
        if error.key not in _NAMES:
            return False
        pattern, parse = _NAMES[error.key]
        table = error.key.partition(".")[0]
        tables = ("row", "callback") if table == "callback" else (table,)
        taken = [name for each in tables for name in self.profile.tables[each].values()]
        fitting = [
            name
            for name, value in error.received.items()
            if name not in taken and re.search(pattern, _plain(name)) and _fits(value, parse)
            if re.fullmatch(r"[\w.-]{1,60}", name, re.ASCII)
        ]
        # Between two that fit, the operator has to choose.
        if len(fitting) == 1:
            self.suggest(error.key, fitting[0])
        return len(fitting) == 1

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
        moment = datetime.fromisoformat(value.strip().replace("/", "-"))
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
