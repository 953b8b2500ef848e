"""Judging each item of a batch from the logs that the contract wrote."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from eth_abi.grammar import parse
from eth_utils.crypto import keccak

from contracts_abi.call import AbiError, Pair
from contracts_abi.reverts import Abi, RevertReader, input_types, readable

WORD = 32
_Key = tuple[int | None, bytes | None]  # as much of a pair as an event names


def _event(name: str, *fields: tuple[str, str]) -> dict[str, Any]:
    inputs = [("uint256", "subscriptionId"), ("bytes32", "userHash"), *fields]
    return {
        "type": "event",
        "name": name,
        "inputs": [{"type": t, "name": n, "indexed": n == "subscriptionId"} for t, n in inputs],
    }


REFERENCE_EVENTS = (
    _event("Charged", ("address", "payer"), ("uint256", "amount"), ("uint256", "nextPayTime")),
    _event("ChargeFailed", ("string", "reason")),
)


class Log(NamedTuple):
    address: bytes
    topics: Sequence[bytes]
    data: bytes


class Verdict(NamedTuple):
    charged: bool
    reason: str = ""


@dataclass(frozen=True)
class EventNames:
    """Which events and fields to read. An empty name means that the contract has none."""

    charged: str = "Charged"
    failed: str = "ChargeFailed"
    id_field: str = "subscriptionId"
    hash_field: str = "userHash"
    reason_field: str = "reason"


class _Field(NamedTuple):
    """Where a field lies in a log. Slicing there is far quicker than decoding the whole log."""

    kind: str
    indexed: bool
    position: int

    def read(self, log: Log) -> bytes:
        if self.indexed:
            return log.topics[self.position]
        word = _slice(log.data, self.position * WORD, WORD)
        if self.kind not in ("string", "bytes"):
            return word
        start = int.from_bytes(word)
        return _slice(log.data, start + WORD, int.from_bytes(_slice(log.data, start, WORD)))


class _Layout(NamedTuple):
    charged: bool
    subscription_id: _Field | None
    user_hash: _Field | None
    reason: _Field | None


class EventReader:
    """Without events in `abi`, reads the reference contract's.

    `names` that were given must fit the ABI. The defaults need not: then nothing is judged.
    """

    def __init__(self, abi: Abi = (), names: EventNames | None = None) -> None:
        self._reverts = RevertReader(abi)
        self._layouts: dict[bytes, _Layout] = {}
        events = [each for each in abi if each.get("type") == "event"] or REFERENCE_EVENTS
        with nullcontext() if names else suppress(AbiError):
            self._learn(events, names or EventNames())

    def _learn(self, events: Abi, names: EventNames) -> None:
        for name, charged in ((names.charged, True), (names.failed, False)):
            found = [each for each in events if each["name"] == name]
            if name and not found:
                raise AbiError(f"the ABI has no event {name}")
            for event in found:
                topic = keccak(text=f"{name}({','.join(input_types(event))})")
                self._layouts[topic] = _layout(event, names, charged)

    def charge_topics(self) -> list[bytes]:
        return [topic for topic, layout in self._layouts.items() if layout.charged]

    def tells_apart(self, pairs: Sequence[Pair]) -> bool:
        """Whether the event of a charge would say which of these pairs it is for."""
        ids, hashes = {each.subscription_id for each in pairs}, {each.user_hash for each in pairs}
        return all(
            (layout.subscription_id and (layout.user_hash or len(ids) == len(pairs)))
            or (layout.user_hash and len(hashes) == len(pairs))
            for layout in self._layouts.values()
        )

    def judge(
        self, contract: bytes, pairs: Sequence[Pair], logs: Iterable[Log]
    ) -> dict[Pair, Verdict]:
        """A verdict for each pair that the contract's own logs name beyond doubt."""
        key: _Key
        lookup: dict[_Key, Pair] = {}
        uses: Counter[_Key] = Counter()
        for pair in pairs:
            for key in (pair, (pair.subscription_id, None), (None, pair.user_hash)):
                lookup[key] = pair
                uses[key] += 1
        verdicts: dict[Pair, Verdict] = {}
        for log in logs:
            layout = self._layouts.get(log.topics[0]) if log.topics else None
            if layout is None or log.address != contract:
                continue
            try:
                key = (
                    int.from_bytes(layout.subscription_id.read(log))
                    if layout.subscription_id
                    else None,
                    layout.user_hash.read(log) if layout.user_hash else None,
                )
                verdict = Verdict(layout.charged, self._reason(layout.reason, log))
            except IndexError:
                continue
            # Money that moved outweighs a failure logged for the same pair.
            if uses[key] == 1 and (verdict.charged or lookup[key] not in verdicts):
                verdicts[lookup[key]] = verdict
        return verdicts

    def _reason(self, field: _Field | None, log: Log) -> str:
        if field is None:
            return ""
        value = field.read(log)
        if field.kind == "bytes":
            return self._reverts.reason(value)
        return f"code {int.from_bytes(value)}" if "int" in field.kind else readable(value)


def _layout(event: Mapping[str, Any], names: EventNames, charged: bool) -> _Layout:
    fields: dict[str, _Field] = {}
    topic, word = 1, 0
    for entry, kind in zip(event["inputs"], input_types(event), strict=True):
        if entry.get("indexed"):
            fields[entry["name"]] = _Field(kind, True, topic)
            topic += 1
        else:
            fields[entry["name"]] = _Field(kind, False, word)
            word += _head_words(parse(kind))

    def find(name: str, kinds: str) -> _Field | None:
        if not name:
            return None
        if name not in fields:
            raise AbiError(f"event {event['name']} has no field {name}, only {', '.join(fields)}")
        field = fields[name]
        hashed = field.indexed and field.kind in ("string", "bytes")
        if hashed or not re.fullmatch(kinds, field.kind):
            raise AbiError(f"field {name} of event {event['name']} has a type that cannot be read")
        return field

    if not names.id_field and not names.hash_field:
        raise AbiError("events need an id_field or a hash_field")
    return _Layout(
        charged,
        find(names.id_field, r"uint\d+"),
        find(names.hash_field, "bytes(32)?"),
        None if charged else find(names.reason_field, r"string|bytes(32)?|uint\d+"),
    )


def _head_words(kind: Any) -> int:
    if kind.is_dynamic:
        return 1
    if kind.is_array:
        return int(kind.arrlist[-1][0]) * _head_words(kind.item_type)
    return sum(map(_head_words, kind.components)) if hasattr(kind, "components") else 1


def _slice(data: bytes, start: int, length: int) -> bytes:
    if start + length > len(data):
        raise IndexError("the log is shorter than its event")
    return data[start : start + length]
