"""Three months of billing on both chains, told from what the running system reports."""

import textwrap
from collections.abc import Callable
from datetime import datetime
from functools import partial

from sandbox.chains import Billing, Wallet
from sandbox.errors import SandboxError
from sandbox.gateway.records import Network
from sandbox.processes import wait_for
from sandbox.shop import Books, Json, Shop
from sandbox.stack import Stack
from sandbox.units import DAY, format_amount, format_time

MONTH = 31 * DAY
PRICES = {"evm": "29.99", "tvm": "9.99"}
WALLETS = STAYS, RUNS_DRY, LEAVES = "wallet-1", "wallet-2", "wallet-3"


class Demo:
    def __init__(self, stack: Stack, say: Callable[[str], None]) -> None:
        self._stack = stack
        self._shop = Shop(stack)
        self._say = say
        self._subscriptions: dict[tuple[str, str], Json] = {}  # by family and wallet
        self._told: set[str] = set()

    def run(self) -> dict[str, Books]:
        self._say(f"Local gateway and chains, {self._stack.mode} contract. No real money moves.")
        self._heading("Three wallets subscribe on each chain, and are billed")
        for family, price in PRICES.items():
            plan = self._shop.create_plan(family, price)
            for wallet in WALLETS:
                self._subscriptions[family, wallet] = self._shop.subscribe(plan, wallet)
        self._expect_payments_from(*WALLETS)

        self._stack.gateway.lagging = self._stack.mode == "unguarded"
        self._stack.advance(MONTH)
        self._heading("A month on, all renew")
        if self._stack.gateway.lagging:
            self._tempt_a_second_charge()
        self._expect_payments_from(*WALLETS)

        for family in PRICES:
            self._shop.set_balance(family, RUNS_DRY, "0")
            self._shop.unsubscribe(self._subscriptions[family, LEAVES])
        self._shop.settle()
        heading = f"Another month on, {RUNS_DRY} has run dry and {LEAVES} has unsubscribed"
        if self._stack.watch:
            self._top_up_late(heading)
        else:
            self._stack.advance(MONTH)
            self._heading(heading)
        self._expect_payments_from(STAYS)
        self._tell_states()
        if self._stack.watch:
            self._audit()
        return self._compare()

    def _top_up_late(self, heading: str) -> None:
        """Nobody asks for a retry: the merchant sees the money arrive."""
        for family in PRICES:
            self._shop.set_balance(family, STAYS, "4")
        month_on = self._stack.clock.now() + MONTH
        due_at = datetime.fromisoformat(self._read("evm", STAYS)["next_payment_at"]).timestamp()
        self._stack.advance(int(due_at) - 2 * DAY - self._stack.clock.now())
        self._heading(f"Two days before the next renewal, {STAYS} holds only 4 USDT")
        for family in PRICES:
            wait_for(partial(self._warning, family), "the warning of low funds")
            missing = self._warning(family)["missing_balance"]
            self._line(family, STAYS, f"warned: {missing} USDT is missing")

        self._stack.advance(month_on - self._stack.clock.now())
        self._shop.settle()
        self._heading(heading)
        for family in PRICES:
            id = self._subscriptions[family, STAYS]["id"]
            tries = self._shop.list_all("/payment_intents", subscription_id=id)[0]["attempts"]
            if {(each["fault"], each["tx_hash"]) for each in tries} != {("balance", None)}:
                raise SandboxError(f"{STAYS} on {family} was not declined unsent: {tries}")
            self._line(family, STAYS, "declined on a reading of its wallet, with no transaction")

        self._heading(f"{STAYS} tops up, and is charged with no retry asked for")
        for family in PRICES:
            self._shop.set_balance(family, STAYS, "100")
        wait_for(
            lambda: all(self._read(family, STAYS)["status"] == "active" for family in PRICES),
            "the charges after the top-up",
        )

    def _read(self, family: str, wallet: str) -> Json:
        return self._shop.get(f"/subscriptions/{self._subscriptions[family, wallet]['id']}")

    def _warning(self, family: str) -> Json:
        events = self._shop.list_all(
            "/events", subscription_id=self._subscriptions[family, STAYS]["id"]
        )
        low = (each for each in events if each["type"] == "subscription.funds_low")
        return next((each["data"]["funds"] for each in low), {})

    def _audit(self) -> None:
        wait_for(
            lambda: all(p["chain_check"] != "unchecked" for p in self._shop.list_all("/payments")),
            "each payment to be checked against its transaction",
        )
        audit = self._stack.merchant.run("audit")
        if audit.returncode:
            raise SandboxError(f"the merchant's audit fails:\n{audit.stdout}{audit.stderr[-300:]}")
        self._say("\nThe merchant's audit of each transaction's token transfers")
        self._say(textwrap.indent(audit.stdout.strip(), "  "))

    def _tempt_a_second_charge(self) -> None:
        """The gateway's list is stale, so only the merchant stands between it and the contract."""
        networks = self._stack.networks.values()
        expected = 2 * len(WALLETS)
        wait_for(lambda: all(_charges(each) >= expected for each in networks), "the renewals")
        if (extra_run := self._stack.merchant.run("run-once")).returncode:
            raise SandboxError(f"the merchant's run-once failed: {extra_run.stderr[-300:]}")
        offered = sum(row.chargeable for row in self._stack.gateway.subscriptions.values())
        again = sum(_charges(network) - expected for network in networks)
        self._stack.gateway.lagging = False
        taken = _charge_twice(self._stack.networks["evm"])
        self._say(f"  A copy of this contract, asked twice in one cycle, charges {taken} times.")
        self._say(
            f"  The gateway lags, and still offers {offered} paid subscriptions as chargeable."
        )
        self._say(f"  The merchant bills once more, and charges {again} of them again.")

    def _expect_payments_from(self, *wallets: str) -> None:
        self._shop.settle()
        new = [each for each in self._shop.list_all("/payments") if each["id"] not in self._told]
        self._told.update(each["id"] for each in new)
        for (family, wallet), subscription in self._subscriptions.items():
            paid = [each for each in new if each["subscription_id"] == subscription["id"]]
            for each in paid:
                self._line(family, wallet, f"{each['amount']:>5} USDT  {each['tx_hash']}")
            if len(paid) != (due := int(wallet in wallets)):
                raise SandboxError(f"{wallet} on {family} paid {len(paid)} times instead of {due}")

    def _tell_states(self) -> None:
        for family, wallet in self._subscriptions:
            if wallet != STAYS:
                now = self._read(family, wallet)
                cause = f"insufficient {now['failure']}" if now["failure"] else None
                cause = cause or f"authorization {now['authorization']['status']}"
                self._line(family, wallet, f"not charged: {now['status']}, {cause}")

    def _compare(self) -> dict[str, Books]:
        self._say("\nThe merchant's books against its token balance on each chain")
        result = {family: self._shop.books(family) for family in PRICES}
        for family, books in result.items():
            network = self._stack.networks[family]
            booked, held = (
                format_amount(units, network.billing.decimals)
                for units in (books.booked, books.on_chain)
            )
            verdict = "equal" if books.agree else "DIFFERENT"
            summary = (
                f"{books.payments} payments, {booked:>6} booked, {held:>6} on chain: {verdict}"
            )
            self._say(f"  {network.name:<14} {summary}")
        return result

    def _heading(self, text: str) -> None:
        self._say(f"\n{format_time(self._stack.clock.now())}  {text}")

    def _line(self, family: str, wallet: str, text: str) -> None:
        self._say(f"  {self._stack.networks[family].name:<14} {wallet}  {text}")


def _charges(network: Network) -> int:
    return sum(event.name == "Charged" for event in network.billing.events())


def _charge_twice(network: Network) -> int:
    """How many payments a separate unguarded contract takes when it is asked twice."""
    copy, pair = Billing.deploy(network.billing.chain, "unguarded"), (1, bytes(32))
    asker = Wallet("asker")  # not the signer's wallet, whose nonces are its own
    copy.add_biller(asker)
    copy.create_plan(1, 1, MONTH)
    copy.enrol([pair], [Wallet(STAYS)], 1, funds=10)
    copy.charge(asker, [pair])
    copy.charge(asker, [pair])
    return copy.balance(copy.treasury)
