"""The sandbox's demo on real nodes: gateway, merchant and signer, with the books compared."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from sandbox.chains.tron_remote import RemoteTronChain
from sandbox.demo import Demo
from sandbox.errors import SandboxError
from sandbox.stack import Stack
from scripts.real_nodes.geth import run_geth
from scripts.real_nodes.geth_controls import a_block_a_second, controls

CONFIRMATIONS = 3


def bill_three_months(
    geth_program: Path | None,
    tron: RemoteTronChain | None,
    folder: Path,
    say: Callable[[str], None],
    softhsm: bool = False,
) -> None:
    """A family whose node is not given runs on the sandbox's own."""
    folder.mkdir()
    stack = Stack(folder=folder / "stack", softhsm=softhsm, watch=True)
    with ExitStack() as exits:
        if geth_program:
            geth = exits.enter_context(run_geth(geth_program, folder / "geth"))
            exits.enter_context(a_block_a_second(geth))
            stack.evm_node = exits.enter_context(controls(geth))
            stack.confirmations = CONFIRMATIONS
            # Only the sandbox uses the controls. The signer talks to geth itself.
            stack.route = lambda name, url: geth.url if name == "evm" else url
        if tron:
            stack.tron_rpc, stack.tron_solidity_rpc = tron.url, tron.solidity_url
        exits.enter_context(stack)
        for family, name, real in (("evm", "geth", geth_program), ("tvm", "java-tron", tron)):
            if real:
                stack.networks[family].name = name

        if not all(books.agree for books in Demo(stack, say).run().values()):
            raise SandboxError("the merchant's books and the chain disagree")
        alerts = stack.merchant.run("alerts", "list", "--json")
        if alerts.returncode or json.loads(alerts.stdout):
            raise SandboxError(f"the merchant has raised alerts:\n{alerts.stdout}{alerts.stderr}")
        config = str(stack.directory / "signer.toml")
        doctor = stack.signer.run("doctor", "--config", config)
        if doctor.returncode:
            raise SandboxError(f"the signer's doctor fails:\n{doctor.stdout}{doctor.stderr}")
        say("\nThe merchant has no open alert, and the signer's doctor passes.")
