"""Reading one chain's charges from its logs, and placing each in a period."""

from bisect import bisect_left

from sandbox.chains import Billing
from scripts.chaos_run.backend import bare
from scripts.chaos_run.evidence import Charge


class ChargeLog:
    def __init__(self, billing: Billing) -> None:
        self._billing = billing
        self._period_heads: list[int] = []
        self.forget()

    def forget(self) -> None:
        self._charges: list[Charge] = []
        self._next_block = self._billing.first_block

    def begin_period(self) -> None:
        self._period_heads.append(self._billing.chain.height())

    def read(self) -> list[Charge]:
        """All charges in final blocks. Each block is fetched once, until `forget`."""
        if (final := self._billing.chain.final_height()) >= self._next_block:
            self._charges += [
                Charge(
                    event.subscription_id,
                    bare(event.tx_hash),
                    event.fields["amount"],
                    event.block,
                    period=bisect_left(self._period_heads, event.block),
                )
                for event in self._billing.events(self._next_block, final)
                if event.name == "Charged"
            ]
            self._next_block = final + 1
        return self._charges
