"""Products for sale, links from the checkout, and links that last or can be ended."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    def flag(name: str) -> sa.Column[bool]:
        return sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false())

    op.add_column("products", flag("for_sale"))
    op.add_column("products", flag("customer_can_change_plan"))
    version = sa.Column("link_version", sa.Integer, nullable=False, server_default="0")
    op.add_column("customers", version)
    op.add_column("authorizations", flag("from_checkout"))
    op.add_column("authorizations", sa.Column("reference", sa.Text))
    op.add_column("authorizations", sa.Column("offered_until", sa.BigInteger))
    op.create_index(
        "customers_unusual_email",
        "customers",
        ["email"],
        sqlite_where=sa.text("length(email) != length(CAST(email AS BLOB))"),
        postgresql_where=sa.text("length(email) != octet_length(email)"),
    )
    unapproved = sa.text("from_checkout AND approved_at IS NULL")
    op.create_index(
        "authorizations_checkout",
        "authorizations",
        ["created_at"],
        sqlite_where=unapproved,
        postgresql_where=unapproved,
    )
