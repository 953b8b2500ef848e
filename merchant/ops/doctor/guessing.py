"""Guessing the profile lines that would make a reply readable.

Guesses go into a draft and the reading is tried again, so that one run finds every wrong name and
not just the first. The draft is only ever printed.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from merchant.gateway import checks, lookalikes, names
from merchant.gateway.checks import Overlooked
from merchant.gateway.errors import MissingField, UnknownValue, WireError
from merchant.gateway.fields import Fields
from merchant.gateway.profile import Profile
from merchant.gateway.profile_rules import CALLBACK_TYPES, SCOPES, may_be_empty, spelling

T = TypeVar("T")

# The vendor confirms these for the chargeable list, so another name can only be for elsewhere.
_CONFIRMED = ("row.subscription_id", "row.user_hash", "row.next_pay_time")
_MAY_BE_NULL = (
    "row.tx_hash",
    "row.next_pay_time",
    "row.user_hash",
    "row.wallet",
    "callback.reason",
)
# What an error asks for by name, and the value that answers it.
_FORMS = {"format.ids": "text", "format.amounts": "tokens"}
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
        self._mended: set[tuple[str, str]] = set()
        # For each general key, the lists and types of callback that have sent its name.
        self._sent_in: dict[str, set[str]] = defaultdict(set)

    @property
    def changed(self) -> bool:
        return self.profile.tables != self.configured.tables

    def suggest(self, key: str, value: object) -> None:
        self.profile.set(key, value)
        self._guessed.add(key)

    def note(self, fields: Fields) -> None:
        """Learn from a row or callback which names are right for it, before any is guessed at."""
        assert fields.scope
        self.saw_zoneless_time |= checks.zoneless(fields) is not None
        for key in SCOPES[fields.scope]:
            if "." in key and fields.is_sent(key):
                self._sent_in[key].add(fields.scope)

    def read(self, read: Callable[[], T], errors: list[WireError]) -> T | None:
        """Call `read` until it works or no guess is left. Each error met is added to `errors`."""
        while True:
            try:
                return read()
            except WireError as error:
                errors.append(error)
                if not self._mend(error):
                    return None
                self.note_mended(error)

    def note_mended(self, error: WireError) -> None:
        self._mended.add(_identity(error))

    def overlooked(self, errors: Iterable[Overlooked]) -> Iterator[WireError]:
        for error in errors:
            if len(error.alike) == 1:
                self.rename(error, error.alike[0])
            yield error

    def rename(self, error: WireError, name: str) -> None:
        """Suggest another name for the field, wherever the present one is not known to be right."""
        is_outcome = error.general_key == "callback.status"
        apart = not name or (is_outcome and lookalikes.is_outcome_of(error.scope, name))
        self.suggest(self._key_for(error, apart=apart), name)
        self.note_mended(error)
        if error.scope:
            self._sent_in[error.general_key].add(error.scope)

    def remedy(self, error: WireError) -> str:
        """What to do about an error that `read` has met."""
        if isinstance(error, UnknownValue):
            if spelling(error.value) not in self.profile.meanings[error.key.strip("[]")]:
                return f"Find its meaning in the vendor's console, and list it under {error.key}."
        elif _identity(error) not in self._mended and error.key not in self._guessed:
            missing, advice = isinstance(error, MissingField), f"Set {error.key} in PAY_PROFILE."
            dispensable = may_be_empty(error.scope, error.general_key)
            if dispensable and (missing or error.general_key == "paging.page"):
                advice += ' If the gateway has no such thing, set it to "".'
            if missing and not self.profile["format.omits_nulls"]:
                advice += " If it is left out when null, set format.omits_nulls."
            return advice
        return "See the suggested profile."

    def as_toml(self) -> str:
        return self.profile.as_toml()

    def _key_for(self, error: WireError, *, apart: bool) -> str:
        scope, key = error.scope, error.general_key
        if not scope or key not in SCOPES[scope]:
            return key
        elsewhere = self._sent_in[key] - {scope}
        if error.key != key and not elsewhere.intersection(CALLBACK_TYPES):
            return error.key
        if not (elsewhere or apart or (key in _CONFIRMED and scope != "chargeable")):
            return key
        is_callback, own = scope in CALLBACK_TYPES, elsewhere.intersection(CALLBACK_TYPES)
        shared = is_callback and not own and key.startswith("row.")
        return f"fields.{'callbacks' if shared else scope}.{key.rpartition('.')[2]}"

    def _mend(self, error: WireError) -> bool:
        before = self.profile.copy()
        if isinstance(error, UnknownValue):
            self._guess_meaning(error.key.strip("[]"), error.value)
        elif _identity(error) in self._mended:
            return False
        elif isinstance(error, MissingField):
            if not names.is_sent(self.profile[error.key], error.received):
                self._guess_name(error)
        else:
            self._guess_form(error)
        return self.profile.tables != before.tables

    def _guess_name(self, error: WireError) -> None:
        scope, key = error.scope, error.general_key
        fitting = lookalikes.find(self.profile, scope, key, error.received)
        if key in _MAY_BE_NULL and scope in self._sent_in[key]:  # others of its kind have it
            if not fitting:
                self.suggest("format.omits_nulls", True)
        elif key == "link.expires_at" and not fitting:
            durations = lookalikes.find(self.profile, scope, "link.expires_in", error.received)
            if len(durations) <= 1:
                self.suggest("link.expires_in", "".join(durations))
                self.suggest(key, "")
        elif len(fitting) == 1:  # between two that fit, the operator has to choose
            self.rename(error, fitting[0])
        elif not fitting and scope and key != "row.next_pay_time" and may_be_empty(scope, key):
            self.rename(error, "")
            if key == "callback.reason":
                self.suggest("failure.dun_without_reason", True)

    def _guess_form(self, error: WireError) -> None:
        if error.key == "format.amounts":
            self.suggest(error.key, "units" if self.profile[error.key] == "tokens" else "tokens")
        elif error.general_key == "callback.fee":
            fees = lookalikes.find(self.profile, error.scope, "callback.fee", error.received)
            if len(fees) == 1:
                self.rename(error, fees[0])
        elif "a duration belongs in link.expires_in" in str(error):
            self.suggest("link.expires_in", self.profile["link.expires_at"])
            self.suggest("link.expires_at", "")
        for key, value in _FORMS.items():
            if f"unless {key} is" in str(error):
                self.suggest(key, value)

    def _guess_meaning(self, table: str, value: object) -> None:
        if isinstance(value, str) and value.isascii() and value.isprintable():
            for meaning, words in _WORDS.get(table, {}).items():
                if re.fullmatch(words, lookalikes.plain(value)):
                    key = f"{table}.{meaning}"
                    self.suggest(key, [*self.profile[key], value])


def _identity(error: WireError) -> tuple[str, str]:
    """The same for every row or callback that has this fault."""
    return f"{error.scope} {error.key}", str(error).partition(";")[0]
