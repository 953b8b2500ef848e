"""What only a sandbox has: a page and routes for plans, wallets, signers and the clock."""

from flask import Blueprint, redirect, render_template, request
from flask.typing import ResponseReturnValue

from sandbox.chains import Wallet
from sandbox.chains.tron_wire import read_address
from sandbox.errors import SandboxError
from sandbox.gateway.core import Gateway
from sandbox.gateway.pages import wallet_name
from sandbox.gateway.records import Network
from sandbox.units import parse_amount, parse_duration

SHOWN = 50  # rows in a table; each wallet's costs calls to its chain


def blueprint(gateway: Gateway) -> Blueprint:
    controls = Blueprint("controls", __name__)

    def chosen_network() -> Network:
        for network in gateway.networks.values():
            if str(network.chain_id) == request.form.get("chain_id"):
                return network
        raise SandboxError(f"chain_id must be one of {', '.join(map(str, gateway.networks))}")

    @controls.get("/")
    def overview() -> str:
        wallets = [
            (network, wallet, network.billing.balance(wallet.address))
            for network in gateway.networks.values()
            for wallet in list(network.wallets.values())[-SHOWN:]
        ]
        subscriptions = list(gateway.subscriptions.values())[-SHOWN:]
        return render_template(
            "overview.html", gateway=gateway, wallets=wallets, subscriptions=subscriptions
        )

    @controls.post("/sandbox/clock")
    def advance() -> ResponseReturnValue:
        gateway.advance(parse_duration(request.form.get("by", "")))
        return _done("clock", now=gateway.clock.now())

    @controls.post("/sandbox/wallets")
    def set_balance() -> ResponseReturnValue:
        network, wallet = chosen_network(), Wallet(wallet_name())
        balance = parse_amount(request.form.get("balance", ""), network.billing.decimals)
        network.billing.set_balance(wallet, balance)
        network.wallets[wallet.name] = wallet
        return _done("wallets", address=network.billing.chain.format(wallet.address))

    @controls.post("/sandbox/plans")
    def create_plan() -> ResponseReturnValue:
        network, interval = chosen_network(), request.form.get("interval", "").strip()
        plan = gateway.create_plan(
            network.chain_id,
            request.form.get("name", "").strip()[:80] or "Unnamed plan",
            parse_amount(request.form.get("price", ""), network.billing.decimals),
            parse_duration(interval) if interval else 0,
            pull_at_approval=request.form.get("pull_at_approval") in ("on", "true", "1"),
        )
        return _done("plans", plan_id=plan.id)

    @controls.post("/sandbox/signers")
    def authorise_signer() -> ResponseReturnValue:
        network = chosen_network()
        address = _address(network, request.form.get("address", "").strip())
        network.billing.authorise(address)
        return _done("signers", address=network.billing.chain.format(address))

    return controls


def _address(network: Network, text: str) -> bytes:
    try:
        is_evm = network.billing.chain.family == "evm"
        raw = bytes.fromhex(text.removeprefix("0x")) if is_evm else read_address(text, True)
    except ValueError:
        raw = b""
    if len(raw) != 20:
        raise SandboxError(f"address must be an address on {network.name}")
    return raw


def from_browser() -> bool:
    return "text/html" in request.headers.get("Accept", "")


def _done(section: str, **result: object) -> ResponseReturnValue:
    return redirect(f"/#{section}", 303) if from_browser() else result
