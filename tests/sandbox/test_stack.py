import psutil
import pytest

from sandbox.chains import Wallet
from sandbox.chains.billing import calldata
from sandbox.errors import SandboxError
from sandbox.shop import Books, Shop
from sandbox.stack import Stack
from sandbox.units import DAY
from tests.tools import wait_until


def test_the_second_dialect_bills_nothing_with_the_default_profile():
    with Stack(dialect="second", signer_kind="vendor", merchant_env={"PAY_PROFILE": ""}) as stack:
        shop = Shop(stack)
        for family in stack.networks:
            shop.subscribe(shop.create_plan(family, "5"), "payer")
        rows = stack.gateway.subscriptions.values()
        wait_until(lambda: all(row.chargeable for row in rows) and stack.gateway.callbacks.idle)
        stack.merchant.run("run-once")
        assert stack.gateway.requests["/api/mer/subscribe/list"] > 0
        assert stack.vendor_signer.requests == 0
        assert shop.books("evm") == shop.books("tvm") == Books(0, 0, 0, 0)


def test_services_can_be_killed_and_none_outlives_the_stack():
    routed = []
    with Stack(route=lambda name, url: routed.append(name) or url) as stack:
        shop = Shop(stack)
        shop.subscribe(shop.create_plan("tvm", "5"), "payer")
        shop.settle()
        stack.signer.restart()
        stack.merchant.restart()
        stack.advance(31 * DAY)
        shop.settle()
        assert shop.books("tvm") == Books(2, 10**7, 2, 10**7)

        # The comparison notices money that the books do not know of.
        billing = stack.networks["tvm"].billing
        billing.chain.transact(
            Wallet("payer"),
            billing.token,
            calldata("transfer(address,uint256)", billing.treasury, 1),
        )
        with pytest.raises(SandboxError, match="disagree with the chain"):
            shop.settle(timeout=2)
        pids = [stack.signer.pid, stack.merchant.pid]
    assert not any(map(psutil.pid_exists, pids))
    assert sorted(routed) == ["evm", "gateway", "merchant", "signer", "tvm"]


def test_a_service_that_cannot_start_says_why():
    stack = Stack(signer_kind="vendor", merchant_env={"MERCHANT_API_TOKEN": "short"})
    with pytest.raises(SandboxError, match="MERCHANT_API_TOKEN"), stack:
        pass
