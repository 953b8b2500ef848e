"""Reading and writing records inside one database transaction."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import cache
from itertools import compress
from operator import attrgetter, ne
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from merchant.rules.actors import Actor
from merchant.rules.errors import NotFound
from merchant.storage import acting, packing
from merchant.storage.packing import COLUMNS
from merchant.storage.tables import TABLE_OF

R = TypeVar("R")
Condition = sa.ColumnElement[bool]
Rows = sa.CursorResult[*tuple[Any, ...]]
Values = tuple[Any, ...]

_VALUES = {kind: attrgetter(*names) for kind, names in COLUMNS.items()}


class Transaction:
    """Records read with `lock=True`, or passed to `add`, are written back by `flush`.

    On PostgreSQL `lock` takes row locks. On SQLite a writer already has the database to itself.
    """

    def __init__(self, connection: sa.Connection) -> None:
        self.connection = connection
        self.changed_columns: set[str] = set()  # of tracked records, as `flush` has found them
        self._new: dict[type, list[Any]] = defaultdict(list)
        self._tracked: list[tuple[Any, Values]] = []

    @property
    def is_postgres(self) -> bool:
        return self.connection.dialect.name == "postgresql"

    @property
    def actor(self) -> Actor:
        """Who is making this change."""
        return acting.current().actor

    def execute(self, statement: sa.Executable, values: Any = None) -> Rows:
        return self.connection.execute(statement, values)

    def get(self, kind: type[R], id: object, *, lock: bool = False) -> R | None:
        found = self.find_in(kind, "id", [id], lock=lock)
        return found[0] if found else None

    def require(self, kind: type[R], id: str, param: str | None = None, *, lock: bool = False) -> R:
        record = self.get(kind, id, lock=lock)
        if record is None:
            raise NotFound(kind.__name__.lower(), param)
        return record

    def find(
        self,
        kind: type[R],
        *where: Condition,
        order_by: Iterable[Any] = (),
        limit: int | None = None,
        lock: bool = False,
        skip_locked: bool = False,
    ) -> list[R]:
        query = sa.select(TABLE_OF[kind]).where(*where).order_by(*order_by).limit(limit)
        if lock:
            query = query.with_for_update(key_share=True, skip_locked=skip_locked)
        return self._records(kind, self.execute(query), track=lock)

    def find_in(
        self,
        kind: type[R],
        column: str,
        values: Collection[object],
        *,
        null: str | None = None,
        lock: bool = False,
    ) -> list[R]:
        """The records whose `column` is among `values`, and whose column `null` is empty.

        They come by ID, so that all transactions take their locks in the same order.
        """
        if not values:
            return []
        table = TABLE_OF[kind]
        if self.is_postgres or not packing.can_pack(table):
            rows = self.execute(_select_in(table, column, null, lock), {"values": list(values)})
            return self._records(kind, rows, track=lock)
        query = packing.select_in(table, column, values, null)
        packed = self.connection.exec_driver_sql(*query).scalar_one()
        records = sorted(packing.unpack(kind, packed), key=attrgetter("id"))
        if lock:
            self.track(records)
        return records

    def count(self, table: sa.Table, *where: Condition) -> int:
        count: int = self.execute(
            sa.select(sa.func.count()).select_from(table).where(*where)
        ).scalar_one()
        return count

    def add(self, *records: object) -> None:
        for record in records:
            self._new[type(record)].append(record)

    def track(self, records: Iterable[object]) -> None:
        """Save later changes to records that some other lock protects."""
        self._tracked += [(record, _VALUES[type(record)](record)) for record in records]

    def insert_if_absent(self, table: sa.Table, values: dict[str, Any]) -> bool:
        """Insert at once unless a unique key is taken. Safe against a concurrent insert."""
        statement = self._insert_or_skip(table).returning(*table.primary_key)
        return self.execute(statement, values).first() is not None

    def insert_absent(self, table: sa.Table, rows: Sequence[dict[str, Any]]) -> None:
        """Insert these rows at once, skipping each one whose unique key is taken."""
        if rows:
            self.execute(self._insert_or_skip(table), rows)

    def flush(self) -> None:
        """Write new records, and the changed columns of tracked ones, in few statements."""
        changes: dict[type, dict[tuple[str, ...], list[Values]]] = {}
        for index, (record, before) in enumerate(self._tracked):
            kind = type(record)
            after = _VALUES[kind](record)
            if after != before:
                differs = list(map(ne, before, after))
                names = tuple(compress(COLUMNS[kind], differs))
                rows = changes.setdefault(kind, {}).setdefault(names, [])
                rows.append((record.id, *compress(after, differs)))
                self._tracked[index] = (record, after)
        for kind, table in TABLE_OF.items():
            # Updates go first: closing an attempt frees the unique slot that a new one needs.
            for names, rows in changes.get(kind, {}).items():
                self._update(table, names, rows)
                self.changed_columns.update(names)
            if records := self._new.pop(kind, None):
                rows = list(map(_VALUES[kind], records))
                self._insert(table, COLUMNS[kind], rows)
                self._tracked += zip(records, rows, strict=True)

    def _insert_or_skip(self, table: sa.Table) -> sa.Insert:
        insert = postgresql.insert if self.is_postgres else sqlite.insert
        return insert(table).on_conflict_do_nothing()

    def _insert(self, table: sa.Table, names: Sequence[str], rows: list[Values]) -> None:
        if self.is_postgres:
            self.execute(table.insert(), _named(names, rows))
            return
        for statement in packing.inserts(table, rows):
            self.connection.exec_driver_sql(*statement)

    def _update(self, table: sa.Table, names: Sequence[str], rows: list[Values]) -> None:
        if self.is_postgres:
            self.execute(_update_by_id(table), _named(("_id", *names), rows))
            return
        for statement in packing.updates(table, names, rows):
            self.connection.exec_driver_sql(*statement)

    def _records(self, kind: type[R], rows: Rows, *, track: bool) -> list[R]:
        names = COLUMNS[kind]
        records = [kind(**dict(zip(names, row, strict=True))) for row in rows.all()]
        if track:
            self.track(records)
        return records


def columns_of(record: object) -> dict[str, Any]:
    return dict(zip(COLUMNS[type(record)], _VALUES[type(record)](record), strict=True))


def _named(names: Sequence[str], rows: list[Values]) -> list[dict[str, Any]]:
    return [dict(zip(names, row, strict=True)) for row in rows]


@cache
def _select_in(table: sa.Table, column: str, null: str | None, lock: bool) -> sa.Executable:
    values = sa.bindparam("values", expanding=True, type_=table.c[column].type)
    query = sa.select(table).where(table.c[column].in_(values)).order_by(table.c.id)
    if null:
        query = query.where(table.c[null].is_(None))
    # FOR NO KEY UPDATE leaves others free to insert rows that refer to the locked ones.
    return query.with_for_update(key_share=True) if lock else query


@cache
def _update_by_id(table: sa.Table) -> sa.Executable:
    return table.update().where(table.c.id == sa.bindparam("_id"))
