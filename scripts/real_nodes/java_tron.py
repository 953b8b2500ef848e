"""A private TRON network on one java-tron node, with mainnet's limits and prices."""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from paycycle.clock import SystemClock
from sandbox.chains import Wallet
from sandbox.chains.tron_accounts import PER_STAKED_TRX, SUN_PER_TRX, TOTALS
from sandbox.chains.tron_node import MAX_FEE_LIMIT
from sandbox.chains.tron_remote import RemoteTronChain, hexed
from sandbox.chains.tron_resources import FREE_BYTES_A_DAY, SUN_PER_BYTE
from sandbox.chains.tron_wire import write_address
from sandbox.errors import SandboxError
from sandbox.processes import Child, free_port, last_lines, listening, wait_for
from scripts.real_nodes import isolation

CONFIG = Path(__file__).with_name("java-tron.conf")
START_SECONDS = 300
# With three witnesses the solid block is two behind the head. With one it would be the head.
WITNESSES = [Wallet(f"witness {number}") for number in (1, 2, 3)]
# It stakes so much that no other stake moves the rates, which are then the stand-in's.
LENDER = Wallet("lender")
CPU_LIMIT_MS = 80
# Where mainnet differs from a fresh chain, by the number of each parameter.
PROPOSAL = {
    0: 6 * 3_600_000,  # the maintenance interval
    3: SUN_PER_BYTE,
    13: CPU_LIMIT_MS,
    19: TOTALS["energy"],
    30: 1,  # this, 70 and 77 also add their kinds of transaction to a new account's permission
    47: MAX_FEE_LIMIT,
    61: FREE_BYTES_A_DAY,
    70: 14,  # the days that unstaking takes
    77: 1,
}
# The optimising compiler and the parallel collector cost more than they save in a short, light run.
THRIFTY = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")
# java-tron is written for Java 8. Later ones must be told to let its libraries in.
OPENED = ("java.lang", "java.lang.invoke", "java.util", "java.nio", "sun.nio.ch")


def java_version(java: str) -> str:
    said = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    if not (found := re.search(r'version "([\d._]+)', said)):
        raise SandboxError(f"{java} does not say which Java it is")
    return found[1]


@contextmanager
def run_java_tron(
    jar: Path, java: str, folder: Path, *settings: str, cpu_limit: bool
) -> Iterator[RemoteTronChain]:
    """Start a fresh chain. `settings` are further lines for the node's configuration.

    Without `cpu_limit` the node gets `--debug`, so that no call ever runs out of time.
    """
    isolation.require()
    folder.mkdir()
    ports = free_port(), free_port()
    lines = CONFIG.read_text(), json.dumps(_settings(*ports))[1:-1], *settings
    (folder / "node.conf").write_text("\n".join(lines))
    command = [java, "-Xmx2g", f"-Djava.io.tmpdir={folder}"]
    if not cpu_limit:
        command += THRIFTY
    if not java_version(java).startswith("1."):
        command += [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in OPENED]
    command += ["-jar", str(jar), "--witness", "--config", "node.conf"]
    log = folder / "output.log"
    child = Child([*command, *([] if cpu_limit else ["--debug"])], log)
    try:
        wait_for(
            lambda: not child.running or all(map(listening, ports)),
            "java-tron to start",
            START_SECONDS,
        )
        if not child.running:
            logs = [each for each in (log, folder / "logs/tron.log") if each.exists()]
            raise SandboxError("\n".join(["java-tron did not start:", *map(last_lines, logs)]))
        url, solidity_url = (f"http://127.0.0.1:{port}" for port in ports)
        chain = RemoteTronChain(url, solidity_url, SystemClock())
        wait_for(lambda: chain.final_height() > 0, "java-tron's first solid block", START_SECONDS)
        yield chain
    finally:
        child.kill()


def node_version(chain: RemoteTronChain) -> str:
    return str(chain.post("wallet/getnodeinfo")["configNodeInfo"]["codeVersion"])


def parameters(chain: RemoteTronChain) -> dict[str, int]:
    listed = chain.post("wallet/getchainparameters")["chainParameter"]
    return {each["key"]: each.get("value", 0) for each in listed}


def _settings(port: int, solidity_port: int) -> dict[str, object]:
    def account(name: str, sun: int) -> dict[str, str]:
        address = write_address(Wallet(name).address, True)
        kind = "AssetIssue"
        return {"accountName": name, "accountType": kind, "address": address, "balance": str(sun)}

    witnesses = [
        {"address": write_address(each.address, True), "url": each.name, "voteCount": 100}
        for each in WITNESSES
    ]
    funded = [account(each.name, 10**17) for each in (Wallet("owner"), LENDER, *WITNESSES)]
    genesis = {
        "assets": [*funded, account("Blackhole", -(2**63))],
        "witnesses": witnesses,
        "timestamp": "0",
        "parentHash": "0x" + "00" * 32,
    }
    return {
        "node": {
            "listen": {"port": free_port()},
            "http": {"fullNodePort": port, "solidityPort": solidity_port},
        },
        "genesis": {"block": genesis},
        "localwitness": [each.key.hex() for each in WITNESSES],
    }


def adopt_mainnet_limits(chain: RemoteTronChain) -> None:
    """These parameters have no setting: only a vote of the witnesses changes them."""
    proposed = [{"key": key, "value": value} for key, value in PROPOSAL.items()]

    def can_propose() -> bool:
        """Today's rules hold once every witness has made a block in one maintenance period."""
        with suppress(SandboxError):
            proposer = hexed(WITNESSES[0].address)
            return bool(
                chain.post("wallet/proposalcreate", owner_address=proposer, parameters=proposed)
            )
        return False

    wait_for(can_propose, "java-tron to take up today's rules", START_SECONDS)
    chain.send(WITNESSES[0], "proposalcreate", parameters=proposed)
    with chain.together():
        for witness in WITNESSES:
            chain.send(witness, "proposalapprove", proposal_id=1, is_add_approval=True)
        for resource, total in TOTALS.items():
            sun = total // PER_STAKED_TRX[resource] * SUN_PER_TRX
            chain.send(LENDER, "freezebalancev2", frozen_balance=sun, resource=resource.upper())
    wait_for(
        lambda: parameters(chain)["getMaxCpuTimeOfOneTx"] == CPU_LIMIT_MS,
        "the proposal to pass",
        START_SECONDS,
    )
