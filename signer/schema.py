"""The journal's tables. Amounts are text, because wei overflow SQLite's integers."""

from sqlite_utils import Database, Migrations

migrations = Migrations("signer")
# A journal with any other migration is from a later release.
KNOWN = {"create_journal", "add_runs_and_controls"}


@migrations()
def create_journal(db: Database) -> None:
    for statement in (
        """CREATE TABLE batches (
            id INTEGER PRIMARY KEY,
            request_id TEXT NOT NULL UNIQUE,
            chain_id INTEGER,
            state TEXT NOT NULL,
            account TEXT,
            target TEXT,
            nonce INTEGER,
            created_at REAL NOT NULL,
            settled_at REAL,
            mined_hash TEXT,
            fee_paid TEXT,
            error TEXT,
            abandoned INTEGER NOT NULL DEFAULT 0
        )""",
        "CREATE INDEX batches_by_state ON batches (state, chain_id, settled_at)",
        "CREATE INDEX batches_by_nonce ON batches (account, nonce)",
        """CREATE TABLE items (
            batch INTEGER NOT NULL REFERENCES batches,
            position INTEGER NOT NULL,
            pair BLOB NOT NULL,
            request TEXT NOT NULL,
            result TEXT NOT NULL,
            reason TEXT,
            PRIMARY KEY (batch, position)
        )""",
        "CREATE INDEX items_by_pair ON items (pair)",
        """CREATE TABLE transactions (
            id INTEGER PRIMARY KEY,
            batch INTEGER NOT NULL REFERENCES batches,
            hash TEXT NOT NULL,
            max_cost TEXT NOT NULL,
            terms TEXT NOT NULL,
            noop INTEGER NOT NULL,
            signed_at REAL NOT NULL,
            raw BLOB NOT NULL
        )""",
        "CREATE INDEX transactions_by_batch ON transactions (batch)",
        """CREATE TABLE fees (
            chain_id INTEGER NOT NULL,
            day TEXT NOT NULL,
            amount TEXT NOT NULL,
            PRIMARY KEY (chain_id, day)
        )""",
        """CREATE TABLE size_limits (
            chain_id INTEGER PRIMARY KEY,
            size INTEGER NOT NULL,
            until REAL NOT NULL
        )""",
    ):
        db.execute(statement)


@migrations()
def add_runs_and_controls(db: Database) -> None:
    for statement in (
        """CREATE TABLE runs (
            number INTEGER PRIMARY KEY AUTOINCREMENT,
            id TEXT NOT NULL UNIQUE,
            sequence INTEGER NOT NULL,
            seen_at REAL NOT NULL
        )""",
        # How far an account had come on its chain when a run last looked: a nonce or a block.
        """CREATE TABLE positions (
            account TEXT NOT NULL,
            run INTEGER NOT NULL,
            position INTEGER NOT NULL,
            PRIMARY KEY (account, run)
        )""",
        "CREATE TABLE pauses (chain_id INTEGER PRIMARY KEY, reason TEXT NOT NULL)",
        "ALTER TABLE batches ADD COLUMN withdrawn TEXT",
        "UPDATE batches SET withdrawn = 'operator' WHERE abandoned",
        "ALTER TABLE batches DROP COLUMN abandoned",
        "ALTER TABLE batches ADD COLUMN spent_by TEXT",
        "ALTER TABLE batches ADD COLUMN block_number INTEGER",
        "ALTER TABLE batches ADD COLUMN block_hash TEXT",
        "ALTER TABLE batches ADD COLUMN usage TEXT",
        "ALTER TABLE batches ADD COLUMN repeats TEXT",
        "ALTER TABLE batches ADD COLUMN pruned INTEGER NOT NULL DEFAULT 0",
        "CREATE INDEX batches_to_prune ON batches (created_at) WHERE NOT pruned",
        "CREATE INDEX transactions_by_hash ON transactions (hash)",
    ):
        db.execute(statement)
