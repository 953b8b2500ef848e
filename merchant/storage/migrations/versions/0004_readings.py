"""Readings of payers' wallets, and what the chain says of each payment.

Earlier payments are `unchecked`, and stay so until `paycycle-merchant audit` looks at them.
"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "reading_sources",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("chain_id", sa.BigInteger, nullable=False),
        *(
            sa.Column(name, sa.Text, nullable=False)
            for name in ("currency", "token", "spender", "network")
        ),
        sa.Column("agreed", sa.Integer, nullable=False),
        sa.Column("disagreed", sa.Integer, nullable=False),
        sa.Column("misread", sa.Text),
    )
    op.create_table(
        "readings",
        sa.Column("id", sa.Text, sa.ForeignKey("subscriptions.id"), primary_key=True),
        sa.Column("authorization_id", sa.Text, nullable=False),
        sa.Column("source_id", sa.Text, nullable=False),
        sa.Column("network", sa.Text, nullable=False),
        sa.Column("trusted", sa.Boolean, nullable=False),
        sa.Column("block", sa.BigInteger, nullable=False),
        sa.Column("read_at", sa.BigInteger, nullable=False),
        sa.Column("balance", sa.Text),
        sa.Column("allowance", sa.Text),
        sa.Column("needed", sa.Text, nullable=False),
        sa.Column("shortfall", sa.Text),
        sa.Column("batch_id", sa.Text),
        sa.Column("outdated", sa.Boolean, nullable=False),
        sa.Column("was_short", sa.Boolean, nullable=False),
        sa.Column("warned_from", sa.BigInteger),
        sa.Column("retried_for", sa.BigInteger),
    )
    unchecked = sa.Column("chain_check", sa.Text, nullable=False, server_default="unchecked")
    op.add_column("payments", unchecked)
    op.add_column("payments", sa.Column("chain_check_at", sa.BigInteger))
    op.add_column("payments", sa.Column("voided_at", sa.BigInteger))
    op.add_column("batches", sa.Column("chain_check_at", sa.BigInteger))
    _index("readings_short", "readings", "shortfall")
    _index("payments_chain_check", "payments", "chain_check_at")
    _index("payments_voided", "payments", "voided_at")
    _index("batches_chain_check", "batches", "chain_check_at")


def _index(name: str, table: str, column: str) -> None:
    where = sa.text(f"{column} IS NOT NULL")
    op.create_index(name, table, [column], sqlite_where=where, postgresql_where=where)
