"""What a charge costs on java-tron by batch size, and how many fit in its CPU limit.

The node runs with mainnet's limit of 80 ms. The size that fits is found by sending real batches,
and reading from their receipts which ones the block's producer ended with OUT_OF_TIME.
"""

import os
import secrets
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from contracts_abi.reference import CHARGE
from sandbox.chains import Billing, Wallet
from sandbox.chains.billing import Pair, calldata
from sandbox.chains.tron_remote import FEE_LIMIT, RemoteTronChain, hexed
from sandbox.chains.tron_resources import SUN_PER_BYTE
from sandbox.chains.tron_wire import Json
from sandbox.errors import SandboxError
from scripts.real_nodes.java_tron import CPU_LIMIT_MS, parameters

T = TypeVar("T")

COST_SIZES = (1, 2, 5, 10, 20, 50, 100)
TIME_SIZES = (10, 20, 50, 100, 150, 200, 300, 500)  # the contract takes 500 at most
WARM_UP_CALLS = 300
ATTEMPTS = 20
PRICE = 5_000_000
ENROLMENT = 20


class _OutOfTime(SandboxError):
    pass


class Measurement:
    def __init__(self, chain: RemoteTronChain, say: Callable[[str], None]) -> None:
        self._chain, self._say = chain, say
        self._biller = Wallet("measuring biller")
        chain.shifted = None
        # The unguarded contract charges as often as it is asked, with the same work each time.
        self._billing = _patiently(lambda: Billing.deploy(chain, "unguarded"))
        _patiently(lambda: self._billing.add_biller(self._biller))
        _patiently(lambda: self._billing.create_plan(1, PRICE, 30 * 86400))
        self._pairs: list[Pair] = []
        self._warm_up()

    def run(self, rounds: int) -> None:
        self._costs()
        self._times(rounds)

    def _warm_up(self) -> None:
        """Subscribe the payers, and run the VM until Java has compiled it, as on a live node."""
        self._enrol(1)
        for _ in range(WARM_UP_CALLS):
            self._simulate(1)
        self._enrol(max(TIME_SIZES) - 1)
        for _ in range(WARM_UP_CALLS):
            self._simulate(ENROLMENT)
        self._charge(1)  # the treasury's first coins cost more than any later ones

    def _enrol(self, count: int) -> None:
        while count:
            size = min(count, 5 * ENROLMENT if len(self._pairs) > ENROLMENT else ENROLMENT)
            self._pairs += _patiently(partial(self._enrol_at_once, size))
            count -= size

    def _enrol_at_once(self, count: int) -> list[Pair]:
        pairs = [(secrets.randbits(32), secrets.token_bytes(32)) for _ in range(count)]
        payers = [Wallet(secrets.token_hex(8)) for _ in pairs]
        with self._chain.together():
            self._billing.enrol(pairs, payers, 1, 10**6 * PRICE)
        return pairs

    def _costs(self) -> None:
        price = parameters(self._chain)["getEnergyFee"]
        self._say(f"\nOne charge, at {price} sun for energy and {SUN_PER_BYTE:,} for a byte")
        self._say(_row("batch", "energy", "bytes", "TRX if burnt", "used/simulated"))
        for size in COST_SIZES:
            try:
                simulated, receipt = _patiently(partial(self._cost, size))
            except _OutOfTime:
                self._say(_row(size, "out of time"))
                continue
            energy = receipt["energy_usage_total"]
            length = receipt.get("net_usage") or receipt["net_fee"] // SUN_PER_BYTE
            burnt = (energy * price + length * SUN_PER_BYTE) / size / 10**6
            cells = f"{energy / size:,.0f}", f"{length / size:,.0f}", f"{burnt:.2f}"
            self._say(_row(size, *cells, f"{energy / simulated:.3f}"))

    def _cost(self, size: int) -> tuple[int, Json]:
        simulated, info = self._simulate(size).get("energy_used"), self._charge(size)
        if not simulated or info["receipt"]["result"] != "SUCCESS":
            raise _OutOfTime(f"a batch of {size} ends with OUT_OF_TIME")
        return simulated, info["receipt"]

    def _times(self, rounds: int) -> None:
        """Sizes take turns, so that a change in the machine's load falls on all alike."""
        mined = dict.fromkeys(TIME_SIZES, 0)
        simulated = dict.fromkeys(TIME_SIZES, 0)
        loads = []
        for _ in range(rounds):
            for size in TIME_SIZES:
                simulated[size] += "constant_result" in self._simulate(size)
                mined[size] += self._charge(size)["receipt"]["result"] == "SUCCESS"
                loads.append(os.getloadavg()[0])
        self._say(f"\nBatches that ran within {CPU_LIMIT_MS} ms, of {rounds} for each size")
        self._say(_row("batch", "simulated", "in a block"))
        for size in TIME_SIZES:
            self._say(_row(size, simulated[size], mined[size]))
        self._say(f"Load average {min(loads):.1f} to {max(loads):.1f}, on {os.cpu_count()} cores.")

    def _call(self, size: int) -> dict[str, str]:
        data = calldata(CHARGE, *zip(*self._pairs[:size], strict=True))
        return {"contract_address": hexed(self._billing.address), "data": data.hex()}

    def _simulate(self, size: int) -> Json:
        path, owner = "wallet/triggerconstantcontract", hexed(self._biller.address)
        reply: Json = self._chain.post(path, owner_address=owner, **self._call(size))
        return reply

    def _charge(self, size: int) -> Json:
        chain = self._chain
        chain.give_gas(self._biller.address)
        fields = self._call(size) | {"fee_limit": 3 * FEE_LIMIT}
        info = chain.info(chain.broadcast(self._biller, "triggersmartcontract", **fields)["txID"])
        result = info["receipt"]["result"]
        # A transfer and a `Charged` for each: anything else would measure a cheaper path.
        if result != "OUT_OF_TIME" and len(info.get("log", [])) != 2 * size:
            raise SandboxError(f"a batch of {size} did not charge everyone: {result}")
        return info


def _patiently(step: Callable[[], T]) -> T:
    """Until Java has compiled the VM, even a small call may run out of time."""
    for _ in range(ATTEMPTS - 1):
        try:
            return step()
        except SandboxError as error:
            if "OUT_OF_TIME" not in str(error) and "OutOfTime" not in str(error):
                raise
    return step()


def _row(*cells: object) -> str:
    return "".join(f"{cell!s:>16}" for cell in cells)
