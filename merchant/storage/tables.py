"""The schema. A change here needs a migration, and a test compares the two."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, Table, Text

from merchant.rules import records as rules
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.mail import MailKind
from merchant.storage import records as stored
from merchant.storage.types import Choice, Json, Units

metadata = sa.MetaData()
Time = BigInteger

# A query must repeat a partial index's condition word for word to be served by it.
UNAPPROVED_CHECKOUT = "from_checkout AND approved_at IS NULL"
_UNDELIVERED = "status != 'delivered'"


def _key() -> Column[str]:
    return Column("id", Text, primary_key=True)


def _required(name: str, kind: Any = Text) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _reference(name: str, table: str, *, nullable: bool = False) -> Column[str]:
    return Column(name, Text, sa.ForeignKey(f"{table}.id"), nullable=nullable)


def _partial(name: str, *columns: str, where: str, unique: bool = False) -> sa.Index:
    condition = sa.text(where)
    return sa.Index(
        name, *columns, unique=unique, sqlite_where=condition, postgresql_where=condition
    )


def _caseless(table: str, column: str) -> sa.Index:
    """For the dashboard's search by prefix. Billing never writes to these columns."""
    return sa.Index(
        f"{table}_{column}",
        sa.func.lower(sa.column(column)).label("lowered"),
        postgresql_ops={"lowered": "text_pattern_ops"},
    )


products = Table(
    "products",
    metadata,
    _key(),
    _required("name"),
    Column("description", Text),
    _required("for_sale", Boolean),
    _required("customer_can_change_plan", Boolean),
    _required("metadata", Json),
    _required("archived", Boolean),
    _required("created_at", Time),
)

plans = Table(
    "plans",
    metadata,
    _key(),
    _reference("product_id", "products", nullable=True),
    _required("name"),
    _required("gateway_plan_id", Json),
    _required("chain_id", Json),
    _required("chain_family"),
    _required("amount", Units),
    _required("currency"),
    _required("decimals", Integer),
    Column("interval_unit", Text),
    _required("interval_count", Integer),
    _required("trial_days", Integer),
    _required("retry_days", Json),
    _required("grace_days", Integer),
    Column("quota", BigInteger),
    _required("over_quota"),
    _required("features", Json),
    _required("activate_on"),
    _required("max_wait_days", Integer),
    _required("on_unpaid"),
    _required("customer_can_pause", Boolean),
    _required("one_trial_per_wallet", Boolean),
    Column("overpaid_amount", Units),
    _required("retired", Boolean),
    _required("metadata", Json),
    _required("archived", Boolean),
    _required("created_at", Time),
)

customers = Table(
    "customers",
    metadata,
    _key(),
    Column("external_id", Text),
    Column("payer_key", Text),
    Column("email", Text),
    Column("email_key", Text),
    Column("name", Text),
    Column("phone", Text),
    _required("link_version", Integer),
    _required("metadata", Json),
    _required("archived", Boolean),
    _required("created_at", Time),
    Column("erased_at", Time),
    sa.Index("customers_external_id", "external_id", unique=True),
    _partial("customers_payer_key", "payer_key", where="payer_key IS NOT NULL", unique=True),
    _caseless("customers", "email"),
    _caseless("customers", "name"),
    _partial("customers_email_key", "email_key", where="email_key IS NOT NULL"),
)

subscriptions = Table(
    "subscriptions",
    metadata,
    _key(),
    _reference("customer_id", "customers"),
    _reference("plan_id", "plans"),
    _required("authorization_id"),
    _required("status", Choice(rules.Status)),
    Column("former_status", Choice(rules.Status)),
    _required("schedule", Integer),
    Column("anchor", Time),
    Column("due_at", Time),
    Column("paid_through", Time),
    Column("trial_end", Time),
    Column("trial_key", Text),
    Column("first_intent_id", Text),
    Column("intent_id", Text),
    _required("complimentary", Boolean),
    _required("auto_renew", Boolean),
    Column("cancel_at", Time),
    Column("cancelled_at", Time),
    Column("cancelled_by", Text),
    Column("effective_end", Time),
    Column("end_reason", Choice(rules.EndReason)),
    Column("resume_at", Time),
    Column("failed_at", Time),
    Column("fault", Choice(rules.Fault)),
    _required("retry_count", Integer),
    Column("next_retry_at", Time),
    _required("retry_requested", Boolean),
    _required("backoffs", Integer),
    Column("backoff_until", Time),
    Column("doubt_batch_id", Text),
    Column("disputed_amount", Units),
    _required("duplicate_known", Boolean),
    _required("duplicate_allowed", Boolean),
    Column("auto_pay_limit", Units),
    Column("platform_fee_amount", Units),
    _required("quota_used", BigInteger),
    Column("quota_window", Time),
    Column("return_url", Text),
    _required("metadata", Json),
    Column("reminded_for", Time),
    Column("overdue_for", Time),
    Column("wake_at", Time),
    Column("bill_at", Time),
    _required("sequence", BigInteger),
    Column("updated_at", Time),
    _required("announced_access", Json),
    _required("erased", Boolean),
    _required("created_at", Time),
    sa.Index("subscriptions_customer", "customer_id"),
    sa.Index("subscriptions_plan", "plan_id", "id"),
    sa.Index("subscriptions_status", "status", "id"),
    _partial("subscriptions_wake", "wake_at", where="wake_at IS NOT NULL"),
    _partial("subscriptions_bill", "bill_at", where="bill_at IS NOT NULL"),
    # The dashboard counts ranges of these three, and so reads no row.
    sa.Index("subscriptions_plan_status", "plan_id", "status", "id"),
    _partial(
        "subscriptions_plan_bill", "plan_id", "bill_at", "cancel_at", where="bill_at IS NOT NULL"
    ),
    _partial("subscriptions_ending", "status", "plan_id", "auto_renew", where="NOT auto_renew"),
    _partial("one_trial", "customer_id", "trial_key", where="trial_key IS NOT NULL", unique=True),
)

authorizations = Table(
    "authorizations",
    metadata,
    _key(),
    _reference("subscription_id", "subscriptions"),
    _reference("plan_id", "plans"),
    _required("status", Choice(rules.AuthorizationStatus)),
    _required("change", Choice(rules.Change)),
    _required("gateway_key"),
    _required("gateway_id", Json),
    _required("gateway_user_id"),
    Column("user_hash", Text),
    Column("wallet", Text),
    Column("link_url", Text),
    Column("link_expires_at", Time),
    Column("approved_at", Time),
    Column("next_pay_time", Time),
    Column("charged_until", Time),
    Column("last_tx_hash", Text),
    _required("needs_approval", Boolean),
    _required("from_checkout", Boolean),
    Column("reference", Text),
    Column("offered_until", Time),
    _required("created_at", Time),
    sa.Index("authorizations_gateway_key", "gateway_key", unique=True),
    sa.Index("authorizations_subscription", "subscription_id"),
    sa.Index("authorizations_status", "status"),
    sa.Index("authorizations_user_hash", "user_hash"),
    _caseless("authorizations", "wallet"),
    _partial("authorizations_checkout", "created_at", where=UNAPPROVED_CHECKOUT),
)

intents = Table(
    "intents",
    metadata,
    _key(),
    _reference("subscription_id", "subscriptions"),
    _reference("plan_id", "plans"),
    _required("schedule", Integer),
    _required("status", Choice(rules.IntentStatus)),
    _required("amount", Units),
    _required("amount_received", Units),
    Column("period_start", Time),
    Column("period_end", Time),
    _required("approved", Boolean),
    Column("tx_hash", Text),
    _required("created_at", Time),
    sa.Index("one_intent_per_period", "subscription_id", "schedule", "period_start", unique=True),
    _partial(
        "intents_unpaid",
        "status",
        "plan_id",
        "created_at",
        where="status = 'failed' OR status = 'requires_action'",
    ),
)

batches = Table(
    "batches",
    metadata,
    _key(),
    _required("chain_id"),
    _required("signer_kind"),
    _required("size", Integer),
    _required("status", Choice(rules.BatchStatus)),
    _required("tx_hashes", Json),
    _required("sent_at", Double),
    Column("check_at", Double),
    _required("created_at", Time),
    Column("journal_id", Text),
    Column("journal_sequence", BigInteger),
    Column("chain_check_at", Time),
    Column("fee", Units),
    Column("fee_coin", Text),
    Column("fee_decimals", Integer),
    _required("fee_pending", Boolean),
    _partial("batches_fee_pending", "id", where="fee_pending"),
    _partial("batches_chain_check", "chain_check_at", where="chain_check_at IS NOT NULL"),
    _partial("batches_check", "check_at", where="check_at IS NOT NULL"),
)

attempts = Table(
    "attempts",
    metadata,
    _key(),
    _reference("subscription_id", "subscriptions"),
    _reference("intent_id", "intents"),
    _reference("authorization_id", "authorizations"),
    _reference("batch_id", "batches"),
    _required("status", Choice(rules.AttemptStatus)),
    Column("cycle", Time),
    _required("tx_hashes", Json),
    Column("reason", Text),
    Column("fault", Choice(rules.Fault)),
    _required("created_at", Time),
    Column("closed_at", Time),
    sa.Index("attempts_subscription", "subscription_id"),
    sa.Index("attempts_intent", "intent_id"),
    sa.Index("attempts_batch", "batch_id"),
    _partial("one_open_attempt", "subscription_id", where="closed_at IS NULL", unique=True),
)

payments = Table(
    "payments",
    metadata,
    _key(),
    _reference("subscription_id", "subscriptions"),
    _reference("authorization_id", "authorizations"),
    _reference("plan_id", "plans"),
    _reference("intent_id", "intents", nullable=True),
    _required("amount", Units),
    _required("amount_refunded", Units),
    Column("platform_fee_amount", Units),
    _required("tx_hash"),
    Column("next_pay_time", Time),
    _required("source"),
    _required("disputed", Boolean),
    _required("chain_check", Choice(rules.ChainCheck)),
    Column("chain_check_at", Time),
    Column("voided_at", Time),
    Column("receipt_number", BigInteger),
    _required("created_at", Time),
    _partial("payments_disputed", "plan_id", where="disputed"),
    _partial("payments_chain_check", "chain_check_at", where="chain_check_at IS NOT NULL"),
    _partial("payments_voided", "voided_at", where="voided_at IS NOT NULL"),
    _partial("payments_without_receipt", "created_at", "id", where="receipt_number IS NULL"),
    sa.Index("payments_subscription", "subscription_id"),
    sa.Index("payments_hash", "tx_hash"),
    sa.Index("payments_created", "created_at", "id"),
    sa.Index("payments_plan_created", "plan_id", "created_at", "id"),
    sa.Index("payments_takings", "plan_id", "amount", "created_at"),
    sa.Index("one_payment_per_charge", "authorization_id", "next_pay_time", unique=True),
    sa.Index("one_payment_per_intent", "intent_id", unique=True),
)

refunds = Table(
    "refunds",
    metadata,
    _key(),
    _reference("payment_id", "payments"),
    _reference("subscription_id", "subscriptions"),
    _reference("plan_id", "plans"),
    _required("amount", Units),
    Column("tx_hash", Text),
    Column("reason", Text),
    _required("chain_check", Choice(rules.ChainCheck)),
    Column("chain_check_at", Time),
    Column("voided_at", Time),
    _required("created_at", Time),
    sa.Index("refunds_payment", "payment_id"),
    sa.Index("refunds_subscription", "subscription_id"),
    sa.Index("refunds_hash", "tx_hash"),
    sa.Index("refunds_created", "created_at", "id"),
    sa.Index("refunds_plan_created", "plan_id", "created_at", "id"),
    _partial("refunds_chain_check", "chain_check_at", where="chain_check_at IS NOT NULL"),
)

receipts = Table(
    "receipts",
    metadata,
    Column("id", Text, sa.ForeignKey("payments.id"), primary_key=True),
    _required("number", BigInteger),
    _required("seller", Json),
    Column("buyer_name", Text),
    Column("buyer_email", Text),
    Column("product_name", Text),
    _required("plan_name"),
    Column("period_start", Time),
    Column("period_end", Time),
    _required("amount", Units),
    _required("decimals", Integer),
    _required("currency"),
    _required("network"),
    Column("wallet", Text),
    _required("tx_hash"),
    _required("paid_at", Time),
    _required("issued_at", Time),
    sa.Index("receipts_number", "number", unique=True),
)

grants = Table(
    "grants",
    metadata,
    _key(),
    _reference("subscription_id", "subscriptions"),
    _required("number", Integer),
    _reference("plan_id", "plans"),
    _required("source", Choice(rules.Source)),
    _required("start", Time),
    Column("end", Time),
    _required("prorated", Boolean),
    _required("extends_trial", Boolean),
    _required("value", Units),
    Column("payment_id", Text),
    Column("renews_at", Time),
    Column("cut_at", Time),
    Column("cut_by", Text),
    Column("superseded_at", Time),
    sa.Index("grants_subscription", "subscription_id", "superseded_at"),
)

# No foreign key to plans: adding a row must not wait for the lock on one.
movements = Table(
    "movements",
    metadata,
    _key(),
    _required("kind"),
    _required("plan_id"),
    _required("created_at", Time),
    sa.Index("movements_kind", "kind", "plan_id", "created_at"),
)

reading_sources = Table(
    "reading_sources",
    metadata,
    _key(),
    _required("chain_id", BigInteger),
    _required("currency"),
    _required("token"),
    _required("spender"),
    _required("network"),
    _required("agreed", Integer),
    _required("disagreed", Integer),
    Column("misread", Choice(rules.Fault)),
)

readings = Table(
    "readings",
    metadata,
    Column("id", Text, sa.ForeignKey("subscriptions.id"), primary_key=True),
    _required("authorization_id"),
    _required("source_id"),
    _required("network"),
    _required("trusted", Boolean),
    _required("block", BigInteger),
    _required("read_at", Time),
    Column("balance", Units),
    Column("allowance", Units),
    _required("needed", Units),
    Column("shortfall", Choice(rules.Fault)),
    Column("batch_id", Text),
    _required("outdated", Boolean),
    _required("was_short", Boolean),
    Column("warned_from", Time),
    Column("retried_for", Time),
    _partial("readings_short", "shortfall", where="shortfall IS NOT NULL"),
)

callbacks = Table(
    "callbacks",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    _required("body", sa.LargeBinary),
    _required("status"),
    Column("retry_at", Double),
    _required("tries", Integer),
    Column("summary", Text),
    Column("subscription_id", Text),
    _required("received_at", Time),
    _partial("callbacks_retry", "retry_at", where="retry_at IS NOT NULL"),
    _partial("callbacks_subscription", "subscription_id", where="subscription_id IS NOT NULL"),
    sa.Index("callbacks_status", "status", "received_at"),
)

events = Table(
    "events",
    metadata,
    _key(),
    _required("type"),
    Column("subscription_id", Text),
    _required("body"),
    _required("created_at", Time),
    sa.Index("events_subscription", "subscription_id"),
    _partial("events_unattached", "type", "id", where="subscription_id IS NULL"),
)

endpoints = Table(
    "endpoints",
    metadata,
    _key(),
    _required("url"),
    Column("description", Text),
    _required("event_types", Json),
    _required("enabled", Boolean),
    _required("secret"),
    Column("previous_secret", Text),
    Column("previous_expires_at", Time),
    _required("busy_until", Double),
    _required("created_at", Time),
)

# No foreign key to endpoints: deleting one must not fail a payment that is queueing an event.
deliveries = Table(
    "deliveries",
    metadata,
    _key(),
    _required("endpoint_id"),
    _reference("event_id", "events"),
    _required("event_type"),
    _required("status"),
    _required("attempts", Json),
    Column("next_attempt_at", Time),
    _required("created_at", Time),
    sa.Index("deliveries_endpoint", "endpoint_id", "id"),
    _partial("deliveries_undelivered", "endpoint_id", "status", "id", where=_UNDELIVERED),
    _partial(
        "deliveries_due",
        "endpoint_id",
        "next_attempt_at",
        "id",
        where="next_attempt_at IS NOT NULL",
    ),
)

# No foreign keys: an abandoned checkout's customer is deleted, and its mail is pruned in time.
messages = Table(
    "messages",
    metadata,
    _key(),
    _required("kind", Choice(MailKind)),
    _required("customer_id"),
    Column("subscription_id", Text),
    _required("occasion"),
    _required("occurred_at", Time),
    _required("status"),
    Column("recipient", Text),
    Column("detail", Text),
    _required("tries", Integer),
    _required("unconfirmed", Integer),
    Column("next_try_at", Time),
    _required("busy_until", Double),
    Column("sent_at", Time),
    _required("created_at", Time),
    sa.Index("one_message_per_occasion", "subscription_id", "kind", "occasion", unique=True),
    sa.Index("messages_customer", "customer_id", "id"),
    _partial("messages_due", "next_try_at", "id", where="next_try_at IS NOT NULL"),
    _partial("messages_refused", "id", where="status = 'refused'"),
)

IS_UNDELIVERED = deliveries.c.status != sa.literal_column("'delivered'")

idempotency_keys = Table(
    "idempotency_keys",
    metadata,
    _key(),
    _required("fingerprint"),
    _required("owner"),
    _required("locked_until", Double),
    Column("status_code", Integer),
    Column("reply", Text),
    _required("created_at", Time),
    Column("customer_id", Text),
    sa.Index("idempotency_keys_age", "created_at"),
    sa.Index("idempotency_keys_customer", "customer_id"),
)

alerts = Table(
    "alerts",
    metadata,
    Column("kind", Choice(AlertKind), primary_key=True),
    Column("subject", Text, primary_key=True),
    _required("message"),
    Column("subscription_id", Text),
    _required("raised_at", Time),
)

jobs = Table(
    "jobs",
    metadata,
    _key(),
    _required("next_run_at", Double),
    Column("started_at", Double),
    Column("finished_at", Double),
)

controls = Table("controls", metadata, _key(), _required("value", Json))

api_keys = Table(
    "api_keys",
    metadata,
    _key(),
    _required("name"),
    _required("scope"),
    _required("secret_hash"),
    _required("last4"),
    Column("last_used_at", Time),
    Column("revoked_at", Time),
    _required("created_at", Time),
    sa.Index("api_keys_secret", "secret_hash", unique=True),
)

staff = Table(
    "staff",
    metadata,
    _key(),
    _required("name"),
    _required("login"),
    _required("role"),
    _required("password_hash"),
    Column("signed_in_at", Time),
    _required("created_at", Time),
    sa.Index("staff_login", "login", unique=True),
)

activity = Table(
    "activity",
    metadata,
    _key(),
    _required("actor"),
    _required("action"),
    Column("actor_name", Text),
    Column("object_id", Text),
    Column("subscription_id", Text),
    Column("customer_id", Text),
    Column("detail", Text),
    _required("created_at", Time),
    sa.Index("activity_action", "action", "id"),
    sa.Index("activity_actor", "actor", "action", "id"),
    _partial("activity_customer", "customer_id", where="customer_id IS NOT NULL"),
    _partial("activity_object", "object_id", "id", where="customer_id IS NULL"),
)

# The dashboard's sign-in. Both tables keep real time.
sessions = Table(
    "sessions", metadata, _key(), _required("expires_at", Time), Column("staff_id", Text)
)
sign_in_tries = Table(
    "sign_in_tries", metadata, _key(), _required("tries", Integer), _required("expires_at", Time)
)

# Parents stand before their children, which is the order of insertion.
TABLE_OF: dict[type, Table] = {
    rules.Product: products,
    rules.Plan: plans,
    rules.Customer: customers,
    rules.Subscription: subscriptions,
    rules.Authorization: authorizations,
    rules.Intent: intents,
    rules.Batch: batches,
    rules.Attempt: attempts,
    rules.Payment: payments,
    rules.Refund: refunds,
    stored.Receipt: receipts,
    rules.Grant: grants,
    rules.ReadingSource: reading_sources,
    rules.Reading: readings,
    stored.Callback: callbacks,
    stored.Event: events,
    stored.Endpoint: endpoints,
    stored.Delivery: deliveries,
    stored.Message: messages,
    stored.IdempotencyKey: idempotency_keys,
    stored.JobRun: jobs,
    stored.ApiKey: api_keys,
    stored.Member: staff,
    stored.LogEntry: activity,
    Alert: alerts,
}
