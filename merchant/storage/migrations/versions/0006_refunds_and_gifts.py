"""Refunds, gifts, the signer's fees, and the indexes by which payments are filtered.

Every column has a constant default, so no row is rewritten. Earlier batches start with their fee
pending, and the worker asks the signer for it.
"""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "refunds",
        sa.Column("id", sa.Text, primary_key=True),
        *(
            sa.Column(f"{name}_id", sa.Text, sa.ForeignKey(f"{name}s.id"), nullable=False)
            for name in ("payment", "subscription", "plan")
        ),
        sa.Column("amount", sa.Text, nullable=False),
        sa.Column("tx_hash", sa.Text),
        sa.Column("reason", sa.Text),
        sa.Column("chain_check", sa.Text, nullable=False),
        sa.Column("chain_check_at", sa.BigInteger),
        sa.Column("voided_at", sa.BigInteger),
        sa.Column("created_at", sa.BigInteger, nullable=False),
    )
    op.create_index("refunds_payment", "refunds", ["payment_id"])
    op.create_index("refunds_subscription", "refunds", ["subscription_id"])
    op.create_index("refunds_hash", "refunds", ["tx_hash"])
    _partial("refunds_chain_check", "refunds", "chain_check_at", "chain_check_at IS NOT NULL")
    for table in ("payments", "refunds"):
        op.create_index(f"{table}_created", table, ["created_at", "id"])
        op.create_index(f"{table}_plan_created", table, ["plan_id", "created_at", "id"])
    refunded = sa.Column("amount_refunded", sa.Text, nullable=False, server_default="0")
    op.add_column("payments", refunded)
    _flag("subscriptions", "complimentary", sa.false())
    _flag("grants", "extends_trial", sa.false())
    _flag("batches", "fee_pending", sa.true())
    op.add_column("batches", sa.Column("fee", sa.Text))
    op.add_column("batches", sa.Column("fee_coin", sa.Text))
    op.add_column("batches", sa.Column("fee_decimals", sa.Integer))
    _partial("batches_fee_pending", "batches", "id", "fee_pending")


def _flag(table: str, name: str, default: sa.ColumnElement[bool]) -> None:
    op.add_column(table, sa.Column(name, sa.Boolean, nullable=False, server_default=default))


def _partial(name: str, table: str, column: str, condition: str) -> None:
    where = sa.text(condition)
    op.create_index(name, table, [column], sqlite_where=where, postgresql_where=where)
