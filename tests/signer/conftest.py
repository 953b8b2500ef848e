import time
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from paycycle.clock import SystemClock
from sandbox.chains import evm_chain, tron_chain
from tests.signer.rig import GWEI, Rig
from tests.tools import require


@dataclass
class StoppedClock:
    seconds: int

    def now(self):
        return self.seconds


@pytest.fixture(scope="session")
def anvil():
    require("anvil")
    with evm_chain(SystemClock(), "anvil") as chain:
        yield chain


@pytest.fixture
def evm(anvil):
    """Makes rigs on anvil, and leaves it mining with an empty pool for the next test."""
    with ExitStack() as stack:
        yield lambda *args, **options: Rig(anvil, stack, *args, **options)
    anvil.rpc("anvil_dropAllTransactions")
    anvil.rpc("anvil_setNextBlockBaseFeePerGas", hex(GWEI))
    anvil.rpc("evm_setAutomine", True)
    anvil.rpc("evm_mine")


@pytest.fixture
def tron_clock():
    """The stand-in's time stands still until a test moves it, so nothing expires by chance."""
    return StoppedClock(int(time.time()))


@pytest.fixture
def tron(tron_clock):
    """Makes rigs. With `two_ports`, `rig.chain.solidity_url` alone serves /walletsolidity."""
    with ExitStack() as stack:

        def make(*args, two_ports=False, **options):
            chain = tron_chain(tron_clock, block_seconds=0.02, solid_depth=2, two_ports=two_ports)
            return Rig(stack.enter_context(chain), stack, *args, **options)

        yield make


@pytest.fixture(params=["evm", "tron"])
def either(request):
    return request.getfixturevalue(request.param)
