"""The settings and the database, neither of which has to be in order."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

import sqlalchemy as sa

from merchant.gateway import hosts
from merchant.ops import databases
from merchant.ops.doctor.findings import Finding
from merchant.rules.alerts import Alert
from merchant.rules.records import Authorization, Plan, ReadingSource
from merchant.settings import Settings
from merchant.storage import controls, migrate, readings, tables
from merchant.storage.database import Database, describe
from merchant.storage.records import Callback, Endpoint
from merchant.storage.transaction import Transaction
from merchant.vault import Vault, WrongKey
from paycycle.config import ConfigError, read_env, validate
from paycycle.wording import counted

SAMPLE = 500
# Valid values that let `Settings` be built. A check that would use one is not run.
_STAND_INS = {
    "PAY_ENV": "sandbox",
    "MERCHANT_PUBLIC_URL": "https://unset.invalid",
    **dict.fromkeys(
        ("MER_API_KEY", "MER_API_SECRET", "MERCHANT_API_TOKEN", "MERCHANT_SECRET_KEY"), "?" * 32
    ),
    "SIGNER_SECRET": "?" * 32,
}
_NAMES = [name.upper() for name in Settings.model_fields]


@dataclass(frozen=True)
class Setup:
    settings: Settings
    problems: dict[str, str]  # by setting

    def lacks(self, *names: str) -> str | None:
        bad = [name for name in names if name in self.problems]
        return f"needs {', '.join(bad)}" if bad else None


@dataclass
class Stored:
    """What the other checks take from the database. Empty if it cannot be read."""

    plans: list[Plan] = field(default_factory=list)
    set_aside: list[Callback] = field(default_factory=list)
    set_aside_count: int = 0
    recent: list[Callback] = field(default_factory=list)
    plan_of: dict[str, Plan] = field(default_factory=dict)  # by gateway key, for those callbacks
    sources: list[ReadingSource] = field(default_factory=list)
    silent_sources: set[str] = field(default_factory=set)


def read_setup(env_file: Path | None) -> Setup:
    """Takes the settings one at a time, so that a bad one costs only the checks that need it."""
    values, problems = dict(_STAND_INS), {}
    try:
        env = read_env(env_file)
    except ConfigError as error:
        return Setup(validate(Settings, values), dict.fromkeys(_NAMES, str(error)))
    for name in _NAMES:
        if name in env:
            try:
                validate(Settings, values | {name: env[name]})
                values[name] = env[name]
            except ConfigError as error:
                problems[name] = str(error)
        elif name in _STAND_INS:
            problems[name] = f"{name} is not set"
    settings = validate(Settings, values)
    if settings.signer_kind == "vendor" and not settings.reader_url:
        problems.pop("SIGNER_SECRET", None)
    return Setup(settings, problems)


def check_settings(setup: Setup) -> Iterator[Finding]:
    settings = setup.settings
    for problem in dict.fromkeys(setup.problems.values()):
        remedy = "Correct the env file or the environment. `paycycle-merchant init` writes a file."
        yield Finding("settings", "failed", problem, remedy)
    if not setup.problems:
        detail = f"{settings.pay_env}; callbacks go to {settings.notify_url}"
        yield Finding("settings", "ok", detail)
    if settings.reaches_production or not hosts.is_local(settings.api_url):
        for name in ("merchant_public_url", "pay_api_url", "pay_page_url"):
            if urlsplit(getattr(settings, name) or "https:").scheme != "https":
                detail = f"{name.upper()} is not HTTPS"
                yield Finding("settings", "warning", detail, "Use HTTPS with a gateway elsewhere.")


def check_database(setup: Setup, stored: Stored) -> Iterator[Finding]:
    """Fills `stored`. It neither creates nor migrates."""
    if lacking := setup.lacks("MERCHANT_DATABASE_URL"):
        yield Finding("database", "not checked", lacking)
        return
    url = setup.settings.merchant_database_url
    path = databases.sqlite_path(url)
    start = "Start `paycycle-merchant serve`, which creates and migrates it."
    correct = "Correct MERCHANT_DATABASE_URL, or the database that it names."
    if path and not path.exists():
        if path.parent.is_dir():
            yield Finding("database", "warning", f"{path.absolute()} does not exist yet", start)
        else:
            yield Finding("database", "failed", f"there is no folder {path.parent}", correct)
        return
    try:
        with closing(Database(url)) as database, database.read() as tx:
            if not migrate.is_current(tx):
                yield Finding("database", "warning", "its schema is not up to date", start)
                return
            _collect(tx, stored)
            where = path.absolute() if path else "PostgreSQL"
            count = tx.count(tables.subscriptions)
            yield Finding("database", "ok", f"{where}, with {counted(count, 'subscription')}")
            yield _check_secrets(setup, tx.find(Endpoint))
            yield from _check_state(tx)
    except (sa.exc.DBAPIError, ConfigError) as error:
        yield Finding("database", "failed", describe(error), correct)


def _collect(tx: Transaction, stored: Stored) -> None:
    columns = tables.callbacks.c
    aside, newest = columns.status == "set_aside", [columns.id.desc()]
    stored.plans = tx.find(Plan)
    stored.sources, stored.silent_sources = tx.find(ReadingSource), readings.silent_sources(tx)
    stored.set_aside = tx.find(Callback, aside, order_by=newest, limit=SAMPLE)
    stored.set_aside_count = tx.count(tables.callbacks, aside)
    stored.recent = tx.find(Callback, order_by=newest, limit=SAMPLE)
    ids = {each.subscription_id for each in stored.set_aside if each.subscription_id}
    plans = {plan.id: plan for plan in stored.plans}
    authorizations = tx.find_in(Authorization, "subscription_id", ids)
    stored.plan_of = {each.gateway_key: plans[each.plan_id] for each in authorizations}


def _check_secrets(setup: Setup, endpoints: list[Endpoint]) -> Finding:
    name, settings = "stored secrets", setup.settings
    if lacking := setup.lacks("MERCHANT_SECRET_KEY"):
        return Finding(name, "not checked", lacking)
    if not endpoints:
        return Finding(name, "not checked", "there is no webhook endpoint")

    def opens(previous: str | None) -> bool:
        vault = Vault("stored secrets", settings.merchant_secret_key, previous)
        try:
            return all(vault.open(endpoint.secret) for endpoint in endpoints)
        except WrongKey:
            return False

    if opens(None):
        return Finding(name, "ok", "they open with MERCHANT_SECRET_KEY")
    if opens(settings.merchant_previous_secret_key):
        detail = "some still need MERCHANT_PREVIOUS_SECRET_KEY"
        return Finding(name, "warning", detail, "Run `paycycle-merchant reencrypt`.")
    remedy = "Put the earlier key in MERCHANT_PREVIOUS_SECRET_KEY."
    return Finding(name, "failed", "some were encrypted under another key", remedy)


def _check_state(tx: Transaction) -> Iterator[Finding]:
    if hold := controls.current_hold(tx):
        remedy = "Run `paycycle-merchant billing release` when it is safe to charge."
        yield Finding("billing", "warning", f"on hold: {hold.reason}", remedy)
    if kinds := sorted({alert.kind for alert in tx.find(Alert)}):
        remedy = "Run `paycycle-merchant alerts list`."
        yield Finding("alerts", "warning", f"open: {', '.join(kinds)}", remedy)
