"""Staff accounts, API keys, the log of who changed what, and erased customers.

The log starts empty: who made earlier changes is not known.
"""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    _table("staff", ("name", "login", "role", "password_hash"), times=("signed_in_at",))
    op.create_index("staff_login", "staff", ["login"], unique=True)
    op.add_column("sessions", sa.Column("staff_id", sa.Text))

    texts = ("name", "scope", "secret_hash", "last4")
    _table("api_keys", texts, times=("last_used_at", "revoked_at"))
    op.create_index("api_keys_secret", "api_keys", ["secret_hash"], unique=True)

    optional = ("actor_name", "object_id", "subscription_id", "customer_id", "detail")
    _table("activity", ("actor", "action"), optional=optional)
    op.create_index("activity_action", "activity", ["action", "id"])
    op.create_index("activity_actor", "activity", ["actor", "action", "id"])
    _partial("activity_customer", "activity", ["customer_id"], "customer_id IS NOT NULL")
    _partial("activity_object", "activity", ["object_id", "id"], "customer_id IS NULL")
    op.add_column("subscriptions", sa.Column("cancelled_by", sa.Text))

    op.add_column("customers", sa.Column("erased_at", sa.BigInteger))
    erased = sa.Column("erased", sa.Boolean, nullable=False, server_default=sa.false())
    op.add_column("subscriptions", erased)
    op.add_column("idempotency_keys", sa.Column("customer_id", sa.Text))
    op.create_index("idempotency_keys_customer", "idempotency_keys", ["customer_id"])
    _partial("events_unattached", "events", ["type", "id"], "subscription_id IS NULL")
    by_status = ["endpoint_id", "status", "id"]
    _partial("deliveries_undelivered", "deliveries", by_status, "status != 'delivered'")


def _table(
    name: str, texts: tuple[str, ...], optional: tuple[str, ...] = (), times: tuple[str, ...] = ()
) -> None:
    op.create_table(
        name,
        sa.Column("id", sa.Text, primary_key=True),
        *(sa.Column(each, sa.Text, nullable=False) for each in texts),
        *(sa.Column(each, sa.Text) for each in optional),
        *(sa.Column(each, sa.BigInteger) for each in times),
        sa.Column("created_at", sa.BigInteger, nullable=False),
    )


def _partial(name: str, table: str, columns: list[str], condition: str) -> None:
    where = sa.text(condition)
    op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)
