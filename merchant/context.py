"""The parts that routes, jobs and commands work with, built once from the settings."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Self

from merchant.gateway.client import GatewayClient
from merchant.gateway.profile import Profile
from merchant.health.check import HealthCheck
from merchant.health.clock_guard import ClockGuard, GuardedClock
from merchant.reader_client import ReaderClient
from merchant.rules.alerts import AlertKind
from merchant.rules.mail import MailKind
from merchant.rules.records import Plan
from merchant.settings import Settings
from merchant.signer_client import PaycycleSigner, VendorSigner
from merchant.storage import alerts, mail
from merchant.storage.database import Database
from merchant.vault import Vault
from paycycle.clock import Clock, FileClock, SystemClock


@dataclass
class Context:
    settings: Settings
    profile: Profile
    clock: Clock
    database: Database
    gateway: GatewayClient
    signer: PaycycleSigner | VendorSigner
    vault: Vault
    clock_guard: ClockGuard = field(default_factory=ClockGuard)
    reader: ReaderClient | None = None

    @classmethod
    def open(cls, settings: Settings) -> Self:
        profile = Profile.load(settings.pay_profile)
        gateway = gateway_for(settings, profile)
        database = Database.open(settings.merchant_database_url)
        mail.turn_on(database, [kind for kind in MailKind if settings.sends(kind)])
        gateway.plans = partial(_plans, database)
        guard = ClockGuard(settings.merchant_max_clock_skew)
        gateway.session.hooks["response"].append(guard.note_reply)
        return cls(
            settings=settings,
            profile=profile,
            clock=GuardedClock(clock_for(settings), guard),
            clock_guard=guard,
            database=database,
            gateway=gateway,
            signer=signer_for(settings, profile),
            reader=reader_for(settings),
            vault=Vault(
                "stored secrets",
                settings.merchant_secret_key,
                settings.merchant_previous_secret_key,
            ),
        )

    @cached_property
    def health(self) -> HealthCheck:
        return HealthCheck(self.database, self.settings, self.clock)

    def close(self) -> None:
        self.signer.close()
        if self.reader:
            self.reader.close()
        self.gateway.close()
        self.database.close()

    def report(self, kind: AlertKind, subject: str, problem: str | None) -> None:
        """Open an alert for `problem`, or close it if there is none."""
        alerts.report(self.database, kind, subject, problem, self.clock.now())


def clock_for(settings: Settings) -> Clock:
    clock_file = settings.merchant_test_clock
    return FileClock(clock_file) if clock_file else SystemClock()


def gateway_for(settings: Settings, profile: Profile) -> GatewayClient:
    return GatewayClient(
        settings.api_url,
        settings.mer_api_key,
        settings.mer_api_secret,
        profile,
        settings.page_url,
        settings.notify_url,
    )


def _plans(database: Database) -> list[Plan]:
    with database.read() as tx:
        return tx.find(Plan)


def reader_for(settings: Settings) -> ReaderClient | None:
    url = settings.reader_url
    return ReaderClient(url, settings.signer_secret or "") if url else None


def signer_for(settings: Settings, profile: Profile) -> PaycycleSigner | VendorSigner:
    url, timeout = settings.signer_url, settings.merchant_signer_timeout
    if settings.signer_kind == "vendor":
        return VendorSigner(url, profile, timeout)
    return PaycycleSigner(url, settings.signer_secret or "", timeout)
