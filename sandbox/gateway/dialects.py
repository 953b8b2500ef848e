"""The ways in which the sandbox gateway can write its JSON.

The default is what the built-in profile expects. The second keeps what the vendor has confirmed and
changes the rest, to show that a wrong guess is corrected by a profile file and not by code. The
house style follows the habits of the vendor's other endpoints. None is known to be the vendor's.
"""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from sandbox.gateway.records import Subscription

Json = dict[str, Any]


@dataclass(frozen=True)
class Dialect:
    profile: Path | None  # what a merchant needs in PAY_PROFILE
    renamed: Mapping[str, str]
    statuses: Mapping[str, object]
    outcomes: Mapping[bool, object]
    first_id: int
    write_id: Callable[[int], object]
    write_time: Callable[[int], object]
    pages_by_offset: bool
    max_page: int
    signer_routes: Mapping[str, str]
    required: tuple[str, ...] = ()  # to make a link, besides the plan, chain, user and notifyUrl
    never_sent: tuple[str, ...] = ()
    omits_nulls: bool = False
    numbers_users: bool = False  # `userId` is the gateway's own number for a user
    outcome_on_billing_only: bool = False
    counts_down: bool = False  # a link's expiry is a duration
    filters_by_id: bool = True

    def name(self, usual: str) -> str:
        return self.renamed.get(usual, usual)

    def rename(self, fields: Json) -> Json:
        return {self.name(usual): value for usual, value in fields.items()}

    def row(self, subscription: Subscription, **extra: object) -> Json:
        wallet, due = subscription.wallet, subscription.next_pay_time
        network = subscription.plan.network
        fields = {
            "subscriptionId": self.write_id(subscription.id),
            "planId": self.write_id(subscription.plan.id),
            "chainId": network.chain_id,
            "userId": subscription.user_id,
            "outTradeNo": subscription.reference,
            "userHash": wallet and "0x" + subscription.user_hash.hex(),
            "fromAddress": wallet and network.billing.chain.format(wallet.address),
            "subscriptionStatus": self.statuses[subscription.status],
            "nextPayTime": due and self.write_time(due),
            "transferHash": subscription.last_charge,
        }
        fields |= extra
        if self.outcome_on_billing_only and fields.get("subscriptionType") != "SubscriptionBilling":
            fields.pop("status", None)
        row = self.rename({k: v for k, v in fields.items() if k not in self.never_sent})
        if self.numbers_users:
            row["userId"] = zlib.crc32(subscription.user_id.encode()) >> 1
        return {k: v for k, v in row.items() if v is not None or not self.omits_nulls}

    def expiry(self, expires_at: int, now: int) -> Json:
        if self.counts_down:
            return {"countDown": expires_at - now}
        return {"expireTime": self.write_time(expires_at)}


def _china_time(seconds: int) -> str:
    return f"{datetime.fromtimestamp(seconds, timezone(timedelta(hours=8))):%Y-%m-%d %H:%M:%S}"


DIALECTS = {
    "default": Dialect(
        profile=None,
        renamed={},
        statuses={"approved": 0, "link_created": 1, "signed": 2, "revoked": 3, "terminated": 4},
        outcomes={True: 0, False: 2},
        first_id=1001,
        write_id=int,
        write_time=int,
        pages_by_offset=False,
        max_page=500,
        signer_routes={
            "evm": "/PayTool/EVM/signSubscription",
            "tvm": "/PayTool/TVM/signSubscription",
        },
    ),
    "second": Dialect(
        profile=Path(__file__).parent.with_name("second-dialect.toml"),
        renamed={
            "redirectionUrl": "returnUrl",
            "fromAddress": "payerAddress",
            "subscriptionStatus": "state",
            "transferHash": "txId",
            "status": "result",
            "amount": "payAmount",
            "failReason": "errorMsg",
            "page": "offset",
            "size": "limit",
            "list": "records",
            "count": "total",
        },
        statuses={
            "approved": "ACTIVE",
            "link_created": "CREATED",
            "signed": "SIGNED",
            "revoked": "CANCELED",
            "terminated": "TERMINATED",
        },
        outcomes={True: "SUCCESS", False: "FAIL"},
        first_id=2**64 + 1,
        write_id=str,
        write_time=_china_time,
        pages_by_offset=True,
        max_page=4,  # so small that even the demo has to turn pages
        signer_routes={"evm": "/PayTool/EVM/batchCharge", "tvm": "/PayTool/TVM/batchCharge"},
    ),
}
DIALECTS["house"] = replace(
    DIALECTS["default"],
    profile=Path(__file__).parent.with_name("house-dialect.toml"),
    renamed={"userId": "uuid", "status": "billingStatus", "amount": "billingAmount"},
    required=("description", "outTradeNo"),
    never_sent=("failReason",),
    omits_nulls=True,
    numbers_users=True,
    outcome_on_billing_only=True,
    counts_down=True,
    filters_by_id=False,
)
