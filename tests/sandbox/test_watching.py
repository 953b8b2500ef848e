"""Readings through a watch-only signer, beside the vendor's, on anvil and the TRON stand-in."""

import json

from sandbox.chains.billing import calldata
from sandbox.chains.chain import Wallet
from sandbox.processes import wait_for
from sandbox.shop import Shop
from sandbox.stack import Stack
from sandbox.units import DAY
from tests.tools import require


def test_empty_wallet_is_dunned_for_the_right_reason_and_costs_no_gas():
    """The house-style gateway gives no reason for a failure, and the vendor's signer sends all."""
    require("anvil")
    with Stack(dialect="house", signer_kind="vendor", watch=True, evm_node="anvil") as stack:
        shop = Shop(stack)
        payers = {
            family: shop.subscribe(shop.create_plan(family, "9.99"), "payer")
            for family in stack.networks
        }

        def states():
            now = (shop.get(f"/subscriptions/{each['id']}") for each in payers.values())
            return {(each["status"], each["failure"], each["retry_count"]) for each in now}

        shop.settle()
        for family in payers:
            shop.set_balance(family, "payer", "0")
        sent = stack.vendor_signer.requests
        for days, retries in ((31, 0), (1, 1)):
            stack.advance(days * DAY)
            wait_for(lambda n=retries: states() == {("past_due", "balance", n)}, "declines", 120)
        assert stack.vendor_signer.requests == sent

        for family in payers:
            shop.set_balance(family, "payer", "9.99")
        wait_for(lambda: states() == {("active", None, 0)}, "the charges after the top-up", 120)
        assert stack.vendor_signer.requests == sent + 2

        def checks():
            return [each["chain_check"] for each in shop.list_all("/payments")]

        wait_for(lambda: checks() == ["confirmed"] * 4, "the chain to confirm each payment", 120)
        audit = stack.merchant.run("audit", "--json")
        report = json.loads(audit.stdout)
        assert (audit.returncode, report["payments"], report["transactions"]) == (0, 4, 4)
        assert stack.merchant.run("doctor").stdout.count("): trusted") == 2

        for family, payer in payers.items():
            billing, ours = stack.networks[family].billing, Wallet("refunds")
            billing.chain.give_gas(ours.address)
            billing.set_balance(ours, units := 5 * 10**billing.decimals)
            sending = calldata("transfer(address,uint256)", Wallet("payer").address, units)
            tx_hash = billing.chain.transact(ours, billing.token, sending)
            for payment in shop.list_all("/payments", subscription_id=payer["id"]):
                shop.post(f"/payments/{payment['id']}/refunds", amount="5", tx_hash=tx_hash)

        def verdicts():
            return [each["chain_check"] for each in shop.list_all("/refunds")][::-1]

        # On each chain one transfer was claimed for two payments.
        wait_for(lambda: verdicts() == ["confirmed", "contradicted"] * 2, "the refunds' check", 120)
