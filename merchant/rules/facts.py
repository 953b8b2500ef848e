"""What the gateway tells us, in our own words."""

import re
from dataclasses import dataclass

from merchant.rules.records import AuthorizationStatus, GatewayId


def gateway_key(gateway_id: GatewayId) -> str:
    """One form for each ID: a number in plain decimal, however it is written; text as it is."""
    written = str(gateway_id).strip()
    if written.isascii() and written.isdigit():
        return str(int(written))
    return str(int(written, 16)) if re.fullmatch(r"0[xX][0-9a-fA-F]+", written) else written


@dataclass(frozen=True, slots=True)
class Link:
    url: str
    expires_at: int


@dataclass(frozen=True, slots=True)
class Charge:
    tx_hash: str  # empty if the gateway names none
    next_pay_time: int | None
    amount: int | None = None  # a list row does not show it


@dataclass(frozen=True, slots=True)
class Failure:
    tx_hash: str  # empty if the gateway names none
    next_pay_time: int | None
    reason: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    """A callback or a list row about one authorization. A field that it leaves out is None."""

    subscription_id: GatewayId
    plan_id: GatewayId | None = None
    user_id: str | None = None
    chain_id: int | None = None
    status: AuthorizationStatus | None = None
    user_hash: str | None = None
    wallet: str | None = None
    next_pay_time: int | None = None
    charge: Charge | None = None
    failure: Failure | None = None
    listed: bool = False  # a row, and not a callback
    received_at: int | None = None  # of a callback, which may be applied much later

    @property
    def plan_key(self) -> str | None:
        return None if self.plan_id is None else gateway_key(self.plan_id)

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
    only_source: bool = False  # the subscription list shows no user hash

    def fits(self, user_hash: str | None, *, has_paid: bool) -> bool:
        """Whether this row's user hash agrees with the stored one, or may replace it.

        It may if the subscription list shows no hash and no payment has been made, because the
        stored one may then have been read with a wrong profile.
        """
        return user_hash in (None, self.user_hash) or (self.only_source and not has_paid)

    @property
    def key(self) -> str:
        return gateway_key(self.subscription_id)
