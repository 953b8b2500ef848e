"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _where(condition: str) -> dict[str, Any]:
    return {"sqlite_where": sa.text(condition), "postgresql_where": sa.text(condition)}


def _caseless_index(table: str, column: str) -> None:
    lowered = sa.func.lower(sa.column(column)).label("lowered")
    options = {"lowered": "text_pattern_ops"}
    op.create_index(f"{table}_{column}", table, [lowered], postgresql_ops=options)


def upgrade() -> None:
    op.create_table(
        "alerts",
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("subscription_id", sa.Text),
        sa.Column("raised_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("kind", "subject"),
    )
    op.create_table(
        "batches",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("chain_id", sa.Text, nullable=False),
        sa.Column("signer_kind", sa.Text, nullable=False),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("tx_hashes", sa.Text, nullable=False),
        sa.Column("sent_at", sa.Double, nullable=False),
        sa.Column("check_at", sa.Double),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("batches_check", "batches", ["check_at"], **_where("check_at IS NOT NULL"))
    op.create_table(
        "callbacks",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("retry_at", sa.Double),
        sa.Column("tries", sa.Integer, nullable=False),
        sa.Column("summary", sa.Text),
        sa.Column("subscription_id", sa.Text),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("callbacks_retry", "callbacks", ["retry_at"], **_where("retry_at IS NOT NULL"))
    op.create_index("callbacks_status", "callbacks", ["status", "received_at"])
    op.create_index(
        "callbacks_subscription",
        "callbacks",
        ["subscription_id"],
        **_where("subscription_id IS NOT NULL"),
    )
    op.create_table(
        "controls",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("value", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "customers",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("external_id", sa.Text),
        sa.Column("payer_key", sa.Text),
        sa.Column("email", sa.Text),
        sa.Column("name", sa.Text),
        sa.Column("phone", sa.Text),
        sa.Column("metadata", sa.Text, nullable=False),
        sa.Column("archived", sa.Boolean, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    _caseless_index("customers", "email")
    _caseless_index("customers", "name")
    op.create_index("customers_external_id", "customers", ["external_id"], unique=True)
    op.create_index(
        "customers_payer_key",
        "customers",
        ["payer_key"],
        unique=True,
        **_where("payer_key IS NOT NULL"),
    )
    op.create_table(
        "endpoints",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("url", sa.Text, nullable=False),
        sa.Column("description", sa.Text),
        sa.Column("event_types", sa.Text, nullable=False),
        sa.Column("enabled", sa.Boolean, nullable=False),
        sa.Column("secret", sa.Text, nullable=False),
        sa.Column("previous_secret", sa.Text),
        sa.Column("previous_expires_at", sa.BigInteger),
        sa.Column("busy_until", sa.Double, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "events",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("subscription_id", sa.Text),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("events_subscription", "events", ["subscription_id"])
    op.create_table(
        "idempotency_keys",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("fingerprint", sa.Text, nullable=False),
        sa.Column("owner", sa.Text, nullable=False),
        sa.Column("locked_until", sa.Double, nullable=False),
        sa.Column("status_code", sa.Integer),
        sa.Column("reply", sa.Text),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("idempotency_keys_age", "idempotency_keys", ["created_at"])
    op.create_table(
        "jobs",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("next_run_at", sa.Double, nullable=False),
        sa.Column("started_at", sa.Double),
        sa.Column("finished_at", sa.Double),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "products",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("description", sa.Text),
        sa.Column("metadata", sa.Text, nullable=False),
        sa.Column("archived", sa.Boolean, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "deliveries",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("endpoint_id", sa.Text, nullable=False),
        sa.Column("event_id", sa.Text, nullable=False),
        sa.Column("event_type", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("attempts", sa.Text, nullable=False),
        sa.Column("next_attempt_at", sa.BigInteger),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.ForeignKeyConstraint(["event_id"], ["events.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(
        "deliveries_due",
        "deliveries",
        ["endpoint_id", "next_attempt_at", "id"],
        **_where("next_attempt_at IS NOT NULL"),
    )
    op.create_index("deliveries_endpoint", "deliveries", ["endpoint_id", "id"])
    op.create_table(
        "plans",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("product_id", sa.Text),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("gateway_plan_id", sa.Text, nullable=False),
        sa.Column("chain_id", sa.Text, nullable=False),
        sa.Column("chain_family", sa.Text, nullable=False),
        sa.Column("amount", sa.Text, nullable=False),
        sa.Column("currency", sa.Text, nullable=False),
        sa.Column("decimals", sa.Integer, nullable=False),
        sa.Column("interval_unit", sa.Text),
        sa.Column("interval_count", sa.Integer, nullable=False),
        sa.Column("trial_days", sa.Integer, nullable=False),
        sa.Column("retry_days", sa.Text, nullable=False),
        sa.Column("grace_days", sa.Integer, nullable=False),
        sa.Column("quota", sa.BigInteger),
        sa.Column("over_quota", sa.Text, nullable=False),
        sa.Column("features", sa.Text, nullable=False),
        sa.Column("activate_on", sa.Text, nullable=False),
        sa.Column("max_wait_days", sa.Integer, nullable=False),
        sa.Column("metadata", sa.Text, nullable=False),
        sa.Column("archived", sa.Boolean, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.ForeignKeyConstraint(["product_id"], ["products.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "subscriptions",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("customer_id", sa.Text, nullable=False),
        sa.Column("plan_id", sa.Text, nullable=False),
        sa.Column("authorization_id", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("former_status", sa.Text),
        sa.Column("schedule", sa.Integer, nullable=False),
        sa.Column("anchor", sa.BigInteger),
        sa.Column("period_start", sa.BigInteger),
        sa.Column("period_end", sa.BigInteger),
        sa.Column("paid_through", sa.BigInteger),
        sa.Column("paid_rate", sa.Text, nullable=False),
        sa.Column("covered_until", sa.BigInteger),
        sa.Column("due_at", sa.BigInteger),
        sa.Column("former_plan_id", sa.Text),
        sa.Column("former_plan_until", sa.BigInteger),
        sa.Column("trial_end", sa.BigInteger),
        sa.Column("trial_key", sa.Text),
        sa.Column("first_intent_id", sa.Text),
        sa.Column("intent_id", sa.Text),
        sa.Column("auto_renew", sa.Boolean, nullable=False),
        sa.Column("cancel_at", sa.BigInteger),
        sa.Column("cancelled_at", sa.BigInteger),
        sa.Column("effective_end", sa.BigInteger),
        sa.Column("end_reason", sa.Text),
        sa.Column("resume_at", sa.BigInteger),
        sa.Column("failed_at", sa.BigInteger),
        sa.Column("fault", sa.Text),
        sa.Column("retry_count", sa.Integer, nullable=False),
        sa.Column("next_retry_at", sa.BigInteger),
        sa.Column("retry_requested", sa.Boolean, nullable=False),
        sa.Column("backoffs", sa.Integer, nullable=False),
        sa.Column("backoff_until", sa.BigInteger),
        sa.Column("auto_pay_limit", sa.Text),
        sa.Column("platform_fee_amount", sa.Text),
        sa.Column("quota_used", sa.BigInteger, nullable=False),
        sa.Column("quota_window", sa.BigInteger),
        sa.Column("return_url", sa.Text),
        sa.Column("metadata", sa.Text, nullable=False),
        sa.Column("reminded_for", sa.BigInteger),
        sa.Column("overdue_for", sa.BigInteger),
        sa.Column("wake_at", sa.BigInteger),
        sa.Column("bill_at", sa.BigInteger),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.ForeignKeyConstraint(["customer_id"], ["customers.id"]),
        sa.ForeignKeyConstraint(["plan_id"], ["plans.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(
        "one_trial",
        "subscriptions",
        ["customer_id", "trial_key"],
        unique=True,
        **_where("trial_key IS NOT NULL"),
    )
    op.create_index(
        "subscriptions_bill", "subscriptions", ["bill_at"], **_where("bill_at IS NOT NULL")
    )
    op.create_index(
        "subscriptions_ending",
        "subscriptions",
        ["status", "plan_id", "auto_renew"],
        **_where("NOT auto_renew"),
    )
    op.create_index(
        "subscriptions_plan_bill",
        "subscriptions",
        ["plan_id", "bill_at", "cancel_at"],
        **_where("bill_at IS NOT NULL"),
    )
    op.create_index("subscriptions_customer", "subscriptions", ["customer_id"])
    op.create_index("subscriptions_plan", "subscriptions", ["plan_id", "id"])
    op.create_index("subscriptions_plan_status", "subscriptions", ["plan_id", "status", "id"])
    op.create_index("subscriptions_status", "subscriptions", ["status", "id"])
    op.create_index(
        "subscriptions_wake", "subscriptions", ["wake_at"], **_where("wake_at IS NOT NULL")
    )
    op.create_table(
        "authorizations",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("subscription_id", sa.Text, nullable=False),
        sa.Column("plan_id", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("change", sa.Text, nullable=False),
        sa.Column("gateway_key", sa.Text, nullable=False),
        sa.Column("gateway_id", sa.Text, nullable=False),
        sa.Column("gateway_user_id", sa.Text, nullable=False),
        sa.Column("user_hash", sa.Text),
        sa.Column("wallet", sa.Text),
        sa.Column("link_url", sa.Text),
        sa.Column("link_expires_at", sa.BigInteger),
        sa.Column("approved_at", sa.BigInteger),
        sa.Column("next_pay_time", sa.BigInteger),
        sa.Column("charged_until", sa.BigInteger),
        sa.Column("last_tx_hash", sa.Text),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.ForeignKeyConstraint(["plan_id"], ["plans.id"]),
        sa.ForeignKeyConstraint(["subscription_id"], ["subscriptions.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("authorizations_gateway_key", "authorizations", ["gateway_key"], unique=True)
    op.create_index("authorizations_status", "authorizations", ["status"])
    op.create_index("authorizations_subscription", "authorizations", ["subscription_id"])
    op.create_index("authorizations_user_hash", "authorizations", ["user_hash"])
    _caseless_index("authorizations", "wallet")
    op.create_table(
        "intents",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("subscription_id", sa.Text, nullable=False),
        sa.Column("plan_id", sa.Text, nullable=False),
        sa.Column("schedule", sa.Integer, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("amount", sa.Text, nullable=False),
        sa.Column("amount_received", sa.Text, nullable=False),
        sa.Column("period_start", sa.BigInteger),
        sa.Column("period_end", sa.BigInteger),
        sa.Column("approved", sa.Boolean, nullable=False),
        sa.Column("tx_hash", sa.Text),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.ForeignKeyConstraint(["plan_id"], ["plans.id"]),
        sa.ForeignKeyConstraint(["subscription_id"], ["subscriptions.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(
        "one_intent_per_period",
        "intents",
        ["subscription_id", "schedule", "period_start"],
        unique=True,
    )
    op.create_index(
        "intents_unpaid",
        "intents",
        ["status", "plan_id", "created_at"],
        **_where("status = 'failed' OR status = 'requires_action'"),
    )
    op.create_table(
        "attempts",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("subscription_id", sa.Text, nullable=False),
        sa.Column("intent_id", sa.Text, nullable=False),
        sa.Column("authorization_id", sa.Text, nullable=False),
        sa.Column("batch_id", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("cycle", sa.BigInteger),
        sa.Column("tx_hashes", sa.Text, nullable=False),
        sa.Column("reason", sa.Text),
        sa.Column("fault", sa.Text),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.Column("closed_at", sa.BigInteger),
        sa.ForeignKeyConstraint(["authorization_id"], ["authorizations.id"]),
        sa.ForeignKeyConstraint(["batch_id"], ["batches.id"]),
        sa.ForeignKeyConstraint(["intent_id"], ["intents.id"]),
        sa.ForeignKeyConstraint(["subscription_id"], ["subscriptions.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("attempts_batch", "attempts", ["batch_id"])
    op.create_index("attempts_intent", "attempts", ["intent_id"])
    op.create_index("attempts_subscription", "attempts", ["subscription_id"])
    op.create_index(
        "one_open_attempt",
        "attempts",
        ["subscription_id"],
        unique=True,
        **_where("closed_at IS NULL"),
    )
    op.create_table(
        "payments",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("subscription_id", sa.Text, nullable=False),
        sa.Column("authorization_id", sa.Text, nullable=False),
        sa.Column("plan_id", sa.Text, nullable=False),
        sa.Column("intent_id", sa.Text),
        sa.Column("amount", sa.Text, nullable=False),
        sa.Column("platform_fee_amount", sa.Text),
        sa.Column("tx_hash", sa.Text, nullable=False),
        sa.Column("next_pay_time", sa.BigInteger),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.ForeignKeyConstraint(["authorization_id"], ["authorizations.id"]),
        sa.ForeignKeyConstraint(["intent_id"], ["intents.id"]),
        sa.ForeignKeyConstraint(["plan_id"], ["plans.id"]),
        sa.ForeignKeyConstraint(["subscription_id"], ["subscriptions.id"]),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(
        "one_payment_per_charge", "payments", ["authorization_id", "next_pay_time"], unique=True
    )
    op.create_index("one_payment_per_intent", "payments", ["intent_id"], unique=True)
    op.create_index("payments_subscription", "payments", ["subscription_id"])
    op.create_index("payments_hash", "payments", ["tx_hash"])
    op.create_index("payments_takings", "payments", ["plan_id", "amount", "created_at"])
    op.create_table(
        "sessions",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "sign_in_tries",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("tries", sa.Integer, nullable=False),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    # The row exists even when there is no hold, so that a billing transaction can lock it.
    op.execute("INSERT INTO controls (id, value) VALUES ('billing_hold', 'null')")
