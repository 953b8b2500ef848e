"""The two ways in which the sandbox gateway can write its JSON.

The first is our best guess at the vendor's. The second keeps what the vendor has confirmed and
changes the rest, to show that a wrong guess is corrected by a profile file and not by code.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
        return self.rename(fields | extra)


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
