"""Whether the account can pay for a call, and may."""

import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from signer.addresses import TRON
from signer.alerts import Kind, Trouble
from signer.chain import FewerFit, Resources, TooHeavy
from signer.config import TronConfig
from signer.journal.history import Funds, History
from signer.tron import costs
from signer.tron.costs import Cost, Subsidy
from signer.tron.node import Node
from signer.tron.replies import Account, Deployment, Prices, Stakes

MAX_AGE = 3.0  # one block
DEPLOYMENT_MAX_AGE = 600.0
DAY = 86_400
# One charge, until some have been seen.
USUAL_ENERGY, USUAL_DATA_BYTES = 65_000, 200


class Means(NamedTuple):
    """All that the account can pay with, and the prices, at one moment."""

    prices: Prices
    account: Account
    stakes: Stakes
    subsidy: Subsidy
    funds: Funds

    @property
    def resources(self) -> Resources:
        stakes = self.stakes
        bandwidth = stakes.bandwidth + stakes.free_bandwidth
        limit = stakes.bandwidth_limit + stakes.free_bandwidth_limit
        prices = (self.prices.energy, self.prices.byte)
        return Resources(stakes.energy, stakes.energy_limit, bandwidth, limit, *prices)


class Need(NamedTuple):
    energy: int
    data_bytes: int
    items: int
    replaces: frozenset[str]  # a batch whose expired transaction no longer claims anything


class Funding:
    def __init__(
        self,
        config: TronConfig,
        node: Node,
        history: History,
        owner: bytes,
        mined: Callable[[], frozenset[str]],
    ) -> None:
        self._config = config
        self._node = node
        self._history = history
        self._owner = owner
        self._mined = mined
        self._lock = threading.Lock()
        self._latest: tuple[float, Means] | None = None
        self._deployment: tuple[float, Deployment] | None = None

    def current(self) -> Means:
        """Shared by the requests of one block."""
        with self._lock:
            if self._latest is None or time.monotonic() - self._latest[0] > MAX_AGE:
                self._latest = (time.monotonic(), self.read())
            return self._latest[1]

    def read(self) -> Means:
        read_at, mined = time.time(), self._mined()  # first, so that the reading allows for them
        node = self._node
        account, stakes = node.account(self._owner), node.stakes(self._owner)
        funds = Funds(account.balance, read_at, mined)
        return Means(node.prices(), account, stakes, self._subsidy(), funds)

    def fee_limit(self, energy: int, prices: Prices, items: int) -> int:
        """No more than needed, because a timeout burns all of it. It bounds staked energy too."""
        cap = self._config.units(self._config.max_fee_limit)
        cap = min(cap, prices.max_fee_limit or cap)
        wanted = costs.with_margin(energy, self._config.energy_margin) * prices.energy
        if wanted <= cap:
            return wanted
        if wanted // items <= cap:
            raise TooHeavy
        each = self._config.coins(wanted // items)
        raise Trouble(Kind.FEE_CAP, f"one charge needs {each}, which is above max_fee_limit")

    def afford(self, means: Means, need: Need) -> Cost:
        try:
            return self._afford(means, need)
        except (FewerFit, Trouble):
            self._latest = None  # it may be from before a top-up
        return self._afford(self.current(), need)

    def one_charge(self, means: Means) -> Cost:
        usages = [usage for _, usage in self._history.recent_usage(0, 10)]
        items = sum(each.items for each in usages)
        energy = sum(each.energy for each in usages) // items if items else USUAL_ENERGY
        return costs.cost_of(
            energy, USUAL_DATA_BYTES, means.prices, means.stakes, means.subsidy, ()
        )

    def _afford(self, means: Means, need: Need) -> Cost:
        energy, data_bytes, _, replaces = need
        unmined = self._history.unpaid(means.funds._replace(mined=means.funds.mined | replaces))
        likely, worst = (
            costs.cost_of(each, data_bytes, means.prices, means.stakes, means.subsidy, unmined)
            for each in (energy, costs.with_margin(energy, self._config.energy_margin))
        )
        self._require_energy(worst, means.prices, need)
        promised, balance = sum(each.max_cost for each in unmined), means.funds.balance
        if not likely.energy_burn:
            # Staking covers the call, so TRX is not asked for just to back its margin.
            spare = max(0, balance - promised - worst.bandwidth_burn)
            worst = worst._replace(energy_burn=min(worst.energy_burn, spare))
        if worst.burn and promised + worst.burn > balance:
            raise self._no_funds(worst, promised, balance)
        return worst

    def _require_energy(self, cost: Cost, prices: Prices, need: Need) -> None:
        config, items = self._config, need.items
        if config.max_energy_burn is None or not cost.energy_burn:
            return
        open_batches = self._history.unpaid(Funds(0, time.time(), need.replaces))
        burned = self._history.energy_burned(time.time() // DAY * DAY)
        burned += sum(each.terms.get("energy_burn", each.max_cost) for each in open_batches)
        may_burn = max(0, config.units(config.max_energy_burn) - burned)
        if cost.energy_burn <= may_burn:
            return
        has = cost.energy + cost.deployer_energy
        needs = has + cost.energy_burn // prices.energy
        if fewer := items * (has + may_burn // prices.energy) // needs:
            raise FewerFit(fewer)
        cause = (
            f"batches wait for energy: a charge needs up to {needs // items:,} and {has:,} is left,"
            f" and max_energy_burn allows {config.coins(may_burn)} more today"
        )
        remedy = "staked energy comes back over a day; stake or rent more, or raise the cap"
        raise Trouble(Kind.NO_ENERGY, cause, remedy)

    def _no_funds(self, cost: Cost, promised: int, balance: int) -> Trouble:
        coins = self._config.coins
        burns = {"energy": cost.energy_burn, "bandwidth": cost.bandwidth_burn}
        lacking = " and ".join(name for name, burn in burns.items() if burn)
        return Trouble(
            Kind.NO_FUNDS,
            f"fund {TRON.show(self._owner)} on {self._config.network.name}: it has"
            f" {coins(balance)} for fees and needs up to {coins(promised + cost.burn)}, for lack"
            f" of staked {lacking}",
        )

    def _subsidy(self) -> Subsidy:
        if self._deployment is None or time.monotonic() - self._deployment[0] > DEPLOYMENT_MAX_AGE:
            found = self._node.deployment(TRON.parse(self._config.contract))
            self._deployment = (time.monotonic(), found)
        _, deployer, percent, limit = self._deployment[1]
        if not percent or not limit or deployer == self._owner:
            return Subsidy()
        return Subsidy(percent, limit, self._node.stakes(deployer).energy)
