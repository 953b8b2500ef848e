"""Rigs on anvil and the TRON stand-in, or under `scripts/test-nodes` on the real nodes."""

import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pytest

from paycycle.clock import SystemClock
from sandbox.chains import evm_chain, tron_chain
from scripts.real_nodes.geth import run_geth
from tests.nodes import real
from tests.signer.key_services import SoftHsm, hand_over
from tests.signer.rig import GWEI, Rig
from tests.tools import require


@dataclass
class StoppedClock:
    seconds: int

    def now(self):
        return self.seconds

    def let_all_expire(self):
        self.seconds += 1000  # also what was signed by the host's clock, which has run on


class RealRig(Rig):
    def __init__(self, chain, *args, **options):
        super().__init__(chain, *args, **options)
        chain.wallets[self.biller.address] = self.biller  # only its key can change its account
        if real.SOFTHSM:
            hand_over(self, SoftHsm(Path(f"softhsm-{self.address}")))

    def table(self, **options):
        """A node or key service that is slow on a busy machine is not one that is down."""
        return super().table(**{"rpc_timeout_seconds": 40, "key_timeout_seconds": 40, **options})


@pytest.fixture(scope="session")
def anvil():
    require("anvil")
    with evm_chain(SystemClock(), "anvil") as chain:
        yield chain


@pytest.fixture(scope="session")
def geth(tmp_path_factory):
    with run_geth(Path(real.GETH), tmp_path_factory.mktemp("geth") / "node") as node:
        yield node


@pytest.fixture
def evm(request):
    """Makes rigs on anvil, and leaves it mining with an empty pool for the next test."""
    if real.GETH:
        geth = request.getfixturevalue("geth")
        geth.rewind()
        with real.chain_on(geth) as chain, ExitStack() as stack:
            yield lambda *args, **options: RealRig(chain, stack, *args, **options)
        return
    anvil = request.getfixturevalue("anvil")
    with ExitStack() as stack:
        yield lambda *args, **options: Rig(anvil, stack, *args, **options)
    anvil.rpc("anvil_dropAllTransactions")
    anvil.rpc("anvil_setNextBlockBaseFeePerGas", hex(GWEI))
    anvil.rpc("evm_setAutomine", True)
    anvil.rpc("evm_mine")


@pytest.fixture
def tron_clock(request):
    """The stand-in's time stands still until a test moves it, so nothing expires by chance."""
    if real.TRON and request.node.get_closest_marker("on_tron"):
        return real.WaitingClock()
    return StoppedClock(int(time.time()))


@pytest.fixture
def tron(tron_clock):
    """Makes rigs. With `two_ports`, `rig.chain.solidity_url` alone serves /walletsolidity."""
    with ExitStack() as stack:

        def on_the_stand_in(*args, two_ports=False, **options):
            chain = tron_chain(tron_clock, block_seconds=0.02, solid_depth=2, two_ports=two_ports)
            return Rig(stack.enter_context(chain), stack, *args, **options)

        def on_java_tron(*args, two_ports=False, **options):
            urls = () if two_ports else (stack.enter_context(real.one_url()), None)
            chain = real.JavaTronChain(*urls)
            chain.take_a_new_owner()
            return RealRig(chain, stack, *args, **options)

        yield on_java_tron if real.TRON else on_the_stand_in


@pytest.fixture(params=["evm", "tron"])
def either(request):
    return request.getfixturevalue(request.param)


def pytest_collection_modifyitems(items):
    """Mark each test with the nodes that it uses, by which `scripts/test-nodes` selects."""
    for item in items:
        used = set(getattr(item, "fixturenames", ()))
        if "either" in used:
            used.add(item.callspec.params["either"])
        for family in used & {"evm", "tron"}:
            item.add_marker(f"on_{family}")
