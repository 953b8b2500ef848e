"""Batches, fees and the operator's controls, as the journal keeps them."""

import json
import sqlite3
import time
from collections.abc import Sequence
from typing import NamedTuple

from contracts_abi.call import Pair
from signer.batches import (
    Batch,
    BlockRef,
    Item,
    Payer,
    Result,
    State,
    Transaction,
    Usage,
    Withdrawal,
)
from signer.journal.store import Store

_BATCH_ID = "(SELECT id FROM batches WHERE request_id = ?)"
PRUNE_AT_ONCE = 200


class Scope(NamedTuple):
    """Who signed a batch and for what. It must not change while the batch is open."""

    account: str
    target: str


class Fees(NamedTuple):
    today: int
    total: int
    committed: int  # the most that open batches can still cost


class Journal(Store):
    def find(self, request_id: str) -> Batch | None:
        found = self._load("request_id = ?", request_id)
        return found[0] if found else None

    def open_batches(self, chain_id: int) -> list[Batch]:
        return self._load("state = 'pending' AND chain_id = ?", chain_id)

    def last_charging(self, chain_id: int) -> Batch | None:
        """The batch settled last among those whose logs show a charge."""
        found = self._load(
            "id = (SELECT id FROM batches WHERE state = 'confirmed' AND chain_id = ? AND EXISTS"
            " (SELECT 1 FROM items WHERE batch = batches.id AND result = 'charged')"
            " ORDER BY settled_at DESC LIMIT 1)",
            chain_id,
        )
        return found[0] if found else None

    def open_summary(self, chain_id: int) -> list[sqlite3.Row]:
        return self._run(
            "SELECT request_id, nonce, created_at, error FROM batches"
            " WHERE state = 'pending' AND chain_id = ? ORDER BY id",
            chain_id,
        )

    def open_scopes(self) -> list[tuple[int, Scope]]:
        sql = "SELECT DISTINCT chain_id, account, target FROM batches WHERE state = 'pending'"
        return [(chain_id, Scope(*scope)) for chain_id, *scope in self._run(sql)]

    def counts(self, chain_id: int) -> dict[str, int]:
        sql = "SELECT state, count(*) FROM batches WHERE chain_id = ? GROUP BY state"
        return dict(self._run(sql, chain_id))

    def taken(
        self, chain_id: int, pairs: Sequence[Pair], since: float, *, only_redone: bool
    ) -> dict[Pair, Result]:
        """Those of `pairs` that are in flight, or may have been charged since the given time.

        With `only_redone`, a past charge counts only if it was made while redoing a batch after a
        reorg. A caller that uses request IDs knows of all its other charges.
        """
        rows = self._run(
            "SELECT pair, result FROM items CROSS JOIN batches ON id = batch"
            f" WHERE pair IN ({','.join('?' * len(pairs))}) AND chain_id = ? AND"
            " (result = 'pending' OR result IN ('charged', 'unknown') AND settled_at > ?"
            " AND (repeats IS NOT NULL OR NOT ?)) ORDER BY id",
            *map(_pack, pairs),
            chain_id,
            since,
            only_redone,
        )
        return {_unpack(pair): Result(result) for pair, result in rows}

    def add(self, batch: Batch, scope: Scope | None = None) -> None:
        batch.nonce = batch.latest.nonce if batch.transactions else None
        with self.transaction():
            [[key]] = self._run(
                "INSERT INTO batches (request_id, chain_id, state, account, target, nonce,"
                " created_at, error, withdrawn, repeats) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
                " RETURNING id",
                batch.request_id,
                batch.chain_id,
                batch.state,
                *(scope or (None, None)),
                batch.nonce,
                batch.created_at,
                batch.error,
                batch.withdrawn,
                batch.repeats,
            )
            self._db.executemany(
                "INSERT INTO items VALUES (?, ?, ?, ?, ?, ?)",
                (
                    (key, n, _pack(i.pair), json.dumps([i.sent_as, i.payer]), i.result, i.reason)
                    for n, i in enumerate(batch.items)
                ),
            )
            for transaction in batch.transactions:
                self.add_transaction(batch.request_id, transaction)

    def add_transaction(self, request_id: str, transaction: Transaction) -> None:
        self._write(
            "INSERT INTO transactions (batch, hash, max_cost, terms, noop, signed_at, raw)"
            f" VALUES ({_BATCH_ID}, ?, ?, ?, ?, ?, ?)",
            request_id,
            transaction.hash,
            str(transaction.max_cost),
            json.dumps(transaction.terms),
            transaction.noop,
            transaction.signed_at,
            transaction.raw,
        )

    def void(self, request_id: str) -> Batch:
        """Take the ID if it is free. Returns whatever holds it afterwards."""
        with self.transaction():
            if (batch := self.find(request_id)) is None:
                self.add(batch := Batch(request_id, None, State.VOIDED))
            return batch

    def withdraw(self, request_id: str, why: Withdrawal) -> None:
        self._write(
            "UPDATE batches SET withdrawn = ?"
            " WHERE request_id = ? AND state = 'pending' AND withdrawn IS NULL",
            why,
            request_id,
        )

    def may_charge(self, request_id: str) -> bool:
        sql = "SELECT 1 FROM batches WHERE request_id = ? AND state = 'pending'"
        return bool(self._run(f"{sql} AND withdrawn IS NULL", request_id))

    def note_error(self, request_id: str, error: str) -> None:
        """Keeps the first error: later ones are often its echo, such as "duplicate"."""
        self._write(
            "UPDATE batches SET error = ?"
            " WHERE request_id = ? AND state = 'pending' AND error IS NULL",
            error,
            request_id,
        )

    def settle(self, batch: Batch, paid_before: int = 0) -> bool:
        """False if it is final already. `paid_before` is a fee that a reorg has given back."""
        with self.transaction():
            rows = self._run(
                "UPDATE batches SET state = ?, settled_at = ?, mined_hash = ?, fee_paid = ?,"
                " error = ?, spent_by = ?, block_number = ?, block_hash = ?, usage = ?, nonce = ?"
                " WHERE request_id = ? AND state = 'pending' RETURNING id",
                batch.state,
                time.time(),
                batch.mined_hash,
                None if batch.fee_paid is None else str(batch.fee_paid),
                batch.error,
                batch.spent_by,
                *(batch.block or (None, None)),
                json.dumps(batch.usage._asdict()) if batch.usage else None,
                batch.nonce,
                batch.request_id,
            )
            if not rows:
                return False
            [[key]] = rows
            self._db.executemany(
                "UPDATE items SET result = ?, reason = ? WHERE batch = ? AND position = ?",
                ((item.result, item.reason, key, n) for n, item in enumerate(batch.items)),
            )
            day = (batch.chain_id, _today())
            before = self._run("SELECT amount FROM fees WHERE chain_id = ? AND day = ?", *day)
            paid = max(0, (batch.fee_paid or 0) - paid_before)
            amount = (int(before[0][0]) if before else 0) + paid
            self._run("INSERT OR REPLACE INTO fees VALUES (?, ?, ?)", *day, str(amount))
            return True

    def fees(self, chain_id: int) -> Fees:
        with self._lock:
            days = dict(self._run("SELECT day, amount FROM fees WHERE chain_id = ?", chain_id))
            costs = self._run(
                "SELECT batch, max_cost FROM batches JOIN transactions ON batch = batches.id"
                " WHERE state = 'pending' AND chain_id = ?",
                chain_id,
            )
        worst: dict[int, int] = {}
        for key, cost in costs:
            worst[key] = max(worst.get(key, 0), int(cost))
        return Fees(int(days.get(_today(), 0)), sum(map(int, days.values())), sum(worst.values()))

    def size_limit(self, chain_id: int) -> int | None:
        sql = "SELECT size FROM size_limits WHERE chain_id = ? AND until > ?"
        rows = self._run(sql, chain_id, time.time())
        return int(rows[0][0]) if rows else None

    def limit_size(self, chain_id: int, size: int, until: float) -> None:
        self._write("INSERT OR REPLACE INTO size_limits VALUES (?, ?, ?)", chain_id, size, until)

    def pause(self, chain_id: int, reason: str) -> None:
        self._write("INSERT OR REPLACE INTO pauses VALUES (?, ?)", chain_id, reason)

    def resume(self, chain_id: int) -> None:
        self._write("DELETE FROM pauses WHERE chain_id = ?", chain_id)

    def pause_reason(self, chain_id: int) -> str | None:
        rows = self._run("SELECT reason FROM pauses WHERE chain_id = ?", chain_id)
        return str(rows[0][0]) if rows else None

    def note_position(self, account: str, position: int) -> None:
        sql = "INSERT OR REPLACE INTO positions VALUES (?, ?, ?)"
        self._write(sql, account, self.run, position)

    def prune(self, before: float) -> int:
        """Drop the items and signed bytes of some old final batches. Returns of how many.

        The batch's own row stays for ever, since it keeps its ID spent and its nonce taken.
        """
        chains = self._run("SELECT DISTINCT chain_id FROM fees")
        kept = [last.request_id for (id,) in chains if (last := self.last_charging(id))]
        with self.transaction():
            keys = self._run(
                "UPDATE batches SET pruned = 1 WHERE id IN (SELECT id FROM batches"
                " WHERE NOT pruned AND created_at < ?1 AND coalesce(settled_at, 0) < ?1"
                " AND state != 'pending' AND request_id NOT IN (SELECT value FROM json_each(?2))"
                " LIMIT ?3) RETURNING id",
                before,
                json.dumps(kept),
                PRUNE_AT_ONCE,
            )
            for table in ("items", "transactions"):
                self._db.executemany(f"DELETE FROM {table} WHERE batch = ?", keys)
            self._run("DELETE FROM runs WHERE seen_at < ? AND number != ?", before, self.run)
            self._run("DELETE FROM positions WHERE run NOT IN (SELECT number FROM runs)")
        return len(keys)

    def _load(self, condition: str, *parameters: object) -> list[Batch]:
        with self._lock:
            rows = self._run(f"SELECT * FROM batches WHERE {condition} ORDER BY id", *parameters)
            return [self._batch(row) for row in rows]

    def _batch(self, row: sqlite3.Row) -> Batch:
        items = self._run("SELECT * FROM items WHERE batch = ? ORDER BY position", row["id"])
        signed = self._run("SELECT * FROM transactions WHERE batch = ? ORDER BY id", row["id"])
        return Batch(
            request_id=row["request_id"],
            chain_id=row["chain_id"],
            state=State(row["state"]),
            items=[_item(each) for each in items],
            transactions=[_transaction(each, row["nonce"]) for each in signed],
            created_at=row["created_at"],
            mined_hash=row["mined_hash"],
            fee_paid=None if row["fee_paid"] is None else int(row["fee_paid"]),
            error=row["error"],
            withdrawn=Withdrawal(row["withdrawn"]) if row["withdrawn"] else None,
            settled_at=row["settled_at"],
            spent_by=row["spent_by"],
            block=BlockRef(row["block_number"], row["block_hash"]) if row["block_hash"] else None,
            usage=Usage(**json.loads(row["usage"])) if row["usage"] else None,
            repeats=row["repeats"],
            pruned=bool(row["pruned"]),
            nonce=row["nonce"],
        )


def _item(row: sqlite3.Row) -> Item:
    sent_as, payer = json.loads(row["request"])
    return Item(
        _unpack(row["pair"]),
        tuple(sent_as),
        Payer(*payer) if payer else None,
        Result(row["result"]),
        row["reason"],
    )


def _transaction(row: sqlite3.Row, nonce: int | None) -> Transaction:
    return Transaction(
        hash=row["hash"],
        raw=row["raw"],
        max_cost=int(row["max_cost"]),
        terms=json.loads(row["terms"]),
        nonce=nonce,
        noop=bool(row["noop"]),
        signed_at=row["signed_at"],
    )


def _pack(pair: Pair) -> bytes:
    return pair.subscription_id.to_bytes(32) + pair.user_hash


def _unpack(packed: bytes) -> Pair:
    return Pair(int.from_bytes(packed[:32]), packed[32:])


def _today() -> str:
    return time.strftime("%Y-%m-%d", time.gmtime())
