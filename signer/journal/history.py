"""What the journal knows of one account. A chain checks its nodes' answers against this."""

import json
from typing import NamedTuple

from signer.batches import Batch, Usage
from signer.journal.records import Journal

OUTBID = "outbid-"  # how the ID of a no-op that the operator asked for begins
_FINAL = "state IN ('confirmed', 'reverted', 'dropped')"


class Funds(NamedTuple):
    """A balance, and what it already allows for: the batches that were mined when it was read."""

    balance: int
    read_at: float
    mined: frozenset[str]


class Commitment(NamedTuple):
    max_cost: int
    terms: dict[str, int]


class EarlierRun(NamedTuple):
    """The last that this copy of the journal heard from an earlier start of the signer."""

    position: int | None  # the account's, on its chain
    ended_at: float


class History:
    """A read-only view of the journal, for one account on one chain."""

    def __init__(self, journal: Journal, chain_id: int, account: str) -> None:
        self.journal = journal
        self._run = journal._run
        self._chain_id = chain_id
        self.account = account

    @property
    def run(self) -> int:
        return self.journal.run

    def earlier_run(self, number: int) -> EarlierRun:
        [[position, seen_at]] = self._run(
            "SELECT (SELECT position FROM positions WHERE account = ?1 AND run <= ?2"
            " ORDER BY run DESC LIMIT 1), (SELECT seen_at FROM runs WHERE number = ?2)",
            self.account,
            number,
        )
        return EarlierRun(position, seen_at or 0)

    def open_nonces(self) -> set[int]:
        sql = "SELECT nonce FROM batches WHERE state = 'pending' AND chain_id = ?"
        return {nonce for (nonce,) in self._run(sql, self._chain_id)}

    def next_nonce(self, reach: int) -> int:
        """One past the highest nonce taken. An open batch at `reach` or beyond does not count."""
        rows = self._run(
            "SELECT nonce FROM batches WHERE account = ? AND nonce IS NOT NULL"
            " AND (nonce < ? OR state != 'pending') ORDER BY nonce DESC LIMIT 1",
            self.account,
            min(reach, (1 << 63) - 1),
        )
        return int(rows[0][0]) + 1 if rows else 0

    def first_unexplained(self, nonces: range) -> int | None:
        """The lowest of these nonces that nothing signed here has taken, or is about to."""
        if not nonces:
            return None
        rows = self._run(
            "SELECT nonce FROM batches WHERE account = ? AND nonce >= ? AND nonce < ?"
            f" AND NOT (state = 'pending' AND request_id LIKE '{OUTBID}%')"
            " AND (spent_by IS NULL OR spent_by IN"
            " (SELECT hash FROM transactions WHERE batch = batches.id))",
            self.account,
            nonces.start,
            nonces.stop,
        )
        ours = {nonce for (nonce,) in rows}
        return next((nonce for nonce in nonces if nonce not in ours), None)

    def last_settled(self, below: int | None = None) -> Batch | None:
        """The final batch with the highest nonce. Of several with one nonce, the last counts."""
        found = self.journal._load(
            "id = (SELECT id FROM batches AS this WHERE account = ? AND nonce < ?"
            f" AND {_FINAL} AND NOT EXISTS (SELECT 1 FROM batches WHERE account = this.account"
            " AND nonce = this.nonce AND id > this.id) ORDER BY nonce DESC LIMIT 1)",
            self.account,
            (1 << 63) - 1 if below is None else below,
        )
        return found[0] if found else None

    def signed_once(self, nonce: int) -> bool:
        """Whether just one transaction has been signed with this nonce."""
        sql = "SELECT 1 FROM batches JOIN transactions ON batch = batches.id"
        return len(self._run(f"{sql} WHERE account = ? AND nonce = ?", self.account, nonce)) == 1

    def holds(self, tx_hash: str) -> bool:
        return bool(self._run("SELECT 1 FROM transactions WHERE hash = ?", tx_hash))

    def has_read_a_charge(self) -> bool:
        return self.journal.last_charging(self._chain_id) is not None

    def unpaid(self, funds: Funds) -> list[Commitment]:
        """What may still be taken out of `funds`: for each batch, its dearest transaction."""
        rows = self._run(
            "SELECT request_id, max_cost, terms FROM transactions JOIN ("
            " SELECT id, request_id FROM batches WHERE state = 'pending' AND chain_id = ?1"
            f" UNION SELECT id, request_id FROM batches WHERE {_FINAL} AND chain_id = ?1"
            " AND settled_at > ?2) AS open ON batch = open.id",
            self._chain_id,
            funds.read_at,
        )
        by_cost = sorted(rows, key=lambda row: int(row["max_cost"]))
        dearest = {row[0]: row for row in by_cost if row[0] not in funds.mined}
        return [Commitment(int(cost), json.loads(terms)) for _, cost, terms in dearest.values()]

    def energy_burned(self, since: float) -> int:
        [[burned]] = self._run(
            f"SELECT total(json_extract(usage, '$.energy_fee')) FROM batches WHERE {_FINAL}"
            " AND chain_id = ? AND settled_at >= ?",
            self._chain_id,
            since,
        )
        return int(burned)

    def recent_usage(self, since: float, limit: int) -> list[tuple[int, Usage]]:
        """The fee and usage of the latest confirmed batches, newest first."""
        rows = self._run(
            "SELECT fee_paid, usage FROM batches WHERE state = 'confirmed' AND chain_id = ?"
            " AND settled_at > ? AND usage IS NOT NULL ORDER BY settled_at DESC LIMIT ?",
            self._chain_id,
            since,
            limit,
        )
        return [(int(fee), Usage(**json.loads(usage))) for fee, usage in rows]
