"""Receipts, and the outbox of mail. The worker issues the receipts of earlier payments."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.add_column("payments", sa.Column("receipt_number", sa.BigInteger))
    op.create_table(
        "receipts",
        sa.Column("id", sa.Text, sa.ForeignKey("payments.id"), primary_key=True),
        sa.Column("number", sa.BigInteger, nullable=False),
        sa.Column("seller", sa.Text, nullable=False),
        sa.Column("buyer_name", sa.Text),
        sa.Column("buyer_email", sa.Text),
        sa.Column("product_name", sa.Text),
        sa.Column("plan_name", sa.Text, nullable=False),
        sa.Column("period_start", sa.BigInteger),
        sa.Column("period_end", sa.BigInteger),
        sa.Column("amount", sa.Text, nullable=False),
        sa.Column("decimals", sa.Integer, nullable=False),
        sa.Column("currency", sa.Text, nullable=False),
        sa.Column("network", sa.Text, nullable=False),
        sa.Column("wallet", sa.Text),
        sa.Column("tx_hash", sa.Text, nullable=False),
        sa.Column("paid_at", sa.BigInteger, nullable=False),
        sa.Column("issued_at", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "messages",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("customer_id", sa.Text, nullable=False),
        sa.Column("subscription_id", sa.Text),
        sa.Column("occasion", sa.Text, nullable=False),
        sa.Column("occurred_at", sa.BigInteger, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("recipient", sa.Text),
        sa.Column("detail", sa.Text),
        sa.Column("tries", sa.Integer, nullable=False),
        sa.Column("unconfirmed", sa.Integer, nullable=False),
        sa.Column("next_try_at", sa.BigInteger),
        sa.Column("busy_until", sa.Double, nullable=False),
        sa.Column("sent_at", sa.BigInteger),
        sa.Column("created_at", sa.BigInteger, nullable=False),
    )
    op.create_index("receipts_number", "receipts", ["number"], unique=True)
    occasion = ["subscription_id", "kind", "occasion"]
    op.create_index("one_message_per_occasion", "messages", occasion, unique=True)
    op.create_index("messages_customer", "messages", ["customer_id", "id"])
    _partial("payments_without_receipt", "payments", ["created_at", "id"], "receipt_number IS NULL")
    _partial("messages_due", "messages", ["next_try_at", "id"], "next_try_at IS NOT NULL")
    _partial("messages_refused", "messages", ["id"], "status = 'refused'")


def _partial(name: str, table: str, columns: list[str], condition: str) -> None:
    where = sa.text(condition)
    op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)
