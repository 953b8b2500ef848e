"""What the gateway tells us, in our own words."""

from dataclasses import dataclass

from merchant.rules.records import AuthorizationStatus, GatewayId


def gateway_key(gateway_id: GatewayId) -> str:
    return str(int(gateway_id))


@dataclass(frozen=True, slots=True)
class Link:
    url: str
    expires_at: int


@dataclass(frozen=True, slots=True)
class Charge:
    tx_hash: str
    next_pay_time: int | None
    amount: int | None = None  # a list row does not show it


@dataclass(frozen=True, slots=True)
class Failure:
    tx_hash: str
    next_pay_time: int | None
    reason: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    """A callback or a list row about one authorization."""

    subscription_id: GatewayId
    plan_id: int
    user_id: str
    chain_id: int | None = None
    status: AuthorizationStatus | None = None
    user_hash: str | None = None
    wallet: str | None = None
    next_pay_time: int | None = None
    charge: Charge | None = None
    failure: Failure | None = None

    @property
    def key(self) -> str:
        return gateway_key(self.subscription_id)


@dataclass(frozen=True, slots=True, kw_only=True)
class Chargeable:
    """A pair that the gateway would let us charge now."""

    subscription_id: GatewayId
    user_hash: str
    user_hash_as_sent: str
    next_pay_time: int | None

    @property
    def key(self) -> str:
        return gateway_key(self.subscription_id)
