"""The durable record of everything signed. Nothing is broadcast before it is on disk here."""

import fcntl
import json
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sqlite_utils import Database

from contracts_abi.call import Pair
from paycycle.config import ConfigError
from signer.batches import Batch, Item, Payer, Result, State, Transaction
from signer.schema import KNOWN, migrations

_BATCH_ID = "(SELECT id FROM batches WHERE request_id = ?)"


class Scope(NamedTuple):
    """Who signed a batch and for what. It must not change while the batch is open."""

    account: str
    target: str


class Fees(NamedTuple):
    today: int
    total: int
    committed: int  # the most that open batches can still cost


@contextmanager
def sole_signer(path: Path) -> Iterator[None]:
    """Keeps a second signer off the journal. The kernel lets go when the process dies."""
    try:
        file = Path(f"{path.resolve()}.lock").open("a")  # noqa: SIM115
    except OSError as error:
        raise ConfigError(f"cannot open the journal {path}: {error.strerror}") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"another signer is using the journal {path}") from None
        yield


class Journal:
    """Safe to share between threads. Nobody asks a node while holding `transaction()`.

    Without a path it is empty and in memory, for commands that sign nothing.
    """

    def __init__(self, path: Path | None) -> None:
        self._lock = threading.RLock()
        try:
            # Only when new: closing any descriptor of a file drops SQLite's locks on it.
            if path and not path.exists():
                path.touch(mode=0o600)  # whoever can read signed bytes can broadcast them
            self._db = sqlite3.connect(
                path or ":memory:", timeout=30, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise ConfigError(f"cannot open the journal {path}: {error}") from None
        try:
            self._migrate(path)
        except BaseException:
            self._db.close()
            raise
        self._db.row_factory = sqlite3.Row

    def _migrate(self, path: Path | None) -> None:
        try:
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
            database = Database(self._db, execute_plugins=False)
            migrations.apply(database)
            applied = {each.name for each in migrations.applied(database)}
        except sqlite3.Error as error:
            raise ConfigError(f"cannot open the journal {path}: {error}") from None
        if applied - KNOWN:
            raise ConfigError(f"the journal {path} was written by a newer version of the signer")

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._lock:
            if self._db.in_transaction:
                yield
                return
            self._db.execute("BEGIN IMMEDIATE")
            with self._db:
                yield

    def _run(self, sql: str, *parameters: object) -> list[Any]:
        with self._lock:
            return self._db.execute(sql, parameters).fetchall()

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

    def last_nonce(self, account: str) -> int | None:
        [[nonce]] = self._run("SELECT max(nonce) FROM batches WHERE account = ?", account)
        return None if nonce is None else int(nonce)

    def taken(
        self, chain_id: int, pairs: Sequence[Pair], charged_since: float | None
    ) -> dict[Pair, Result]:
        """Those of `pairs` that are in flight, or may have been charged since the given time."""
        rows = self._run(
            "SELECT pair, result FROM items CROSS JOIN batches ON id = batch"
            f" WHERE pair IN ({','.join('?' * len(pairs))}) AND chain_id = ? AND"
            " (result = 'pending' OR result IN ('charged', 'unknown') AND settled_at > ?)"
            " ORDER BY id",
            *map(_pack, pairs),
            chain_id,
            charged_since,
        )
        return {_unpack(pair): Result(result) for pair, result in rows}

    def add(self, batch: Batch, scope: Scope | None = None) -> None:
        with self.transaction():
            [[key]] = self._run(
                "INSERT INTO batches (request_id, chain_id, state, account, target, nonce,"
                " created_at, error) VALUES (?, ?, ?, ?, ?, ?, ?, ?) RETURNING id",
                batch.request_id,
                batch.chain_id,
                batch.state,
                *(scope or (None, None)),
                batch.latest.nonce if batch.transactions else None,
                batch.created_at,
                batch.error,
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
        self._run(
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

    def abandon(self, request_id: str) -> None:
        sql = "UPDATE batches SET abandoned = 1 WHERE request_id = ? AND state = 'pending'"
        self._run(sql, request_id)

    def is_abandoned(self, request_id: str) -> bool:
        sql = "SELECT 1 FROM batches WHERE request_id = ? AND abandoned"
        return bool(self._run(sql, request_id))

    def note_error(self, request_id: str, error: str) -> None:
        """Keeps the first error: later ones are often its echo, such as "duplicate"."""
        self._run(
            "UPDATE batches SET error = ?"
            " WHERE request_id = ? AND state = 'pending' AND error IS NULL",
            error,
            request_id,
        )

    def settle(self, batch: Batch) -> None:
        with self.transaction():
            [[key]] = self._run(
                "UPDATE batches SET state = ?, settled_at = ?, mined_hash = ?, fee_paid = ?,"
                " error = ? WHERE request_id = ? AND state = 'pending' RETURNING id",
                batch.state,
                time.time(),
                batch.mined_hash,
                str(batch.fee_paid),
                batch.error,
                batch.request_id,
            )
            self._db.executemany(
                "UPDATE items SET result = ?, reason = ? WHERE batch = ? AND position = ?",
                ((item.result, item.reason, key, n) for n, item in enumerate(batch.items)),
            )
            day = (batch.chain_id, _today())
            before = self._run("SELECT amount FROM fees WHERE chain_id = ? AND day = ?", *day)
            amount = (int(before[0][0]) if before else 0) + (batch.fee_paid or 0)
            self._run("INSERT OR REPLACE INTO fees VALUES (?, ?, ?)", *day, str(amount))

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
        self._run("INSERT OR REPLACE INTO size_limits VALUES (?, ?, ?)", chain_id, size, until)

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
            abandoned=bool(row["abandoned"]),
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
