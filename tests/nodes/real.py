"""Real nodes behind the controls that the tests use on anvil and the TRON stand-in.

`scripts/test-nodes` names the nodes in the environment. A test that asks for a control which a
real node does not have is skipped at that point, with the control's name.
"""

import os
import secrets
import time
from collections import defaultdict
from contextlib import closing, contextmanager
from dataclasses import fields
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest
import requests
from eth_account import Account
from flask import Flask, Response, request

from paycycle.clock import SystemClock
from paycycle.serving import Server
from sandbox.chains import EvmChain, Wallet
from sandbox.chains.rpc import Rpc, RpcError, to_hex
from sandbox.chains.tron import GAS_MONEY
from sandbox.chains.tron_accounts import (
    PER_STAKED_TRX,
    SUN_PER_TRX,
    permissions_json,
    permissions_of,
)
from sandbox.chains.tron_remote import RemoteTronChain, hexed
from sandbox.chains.tron_resources import Bill
from scripts.real_nodes import environment
from scripts.real_nodes.geth import run_geth
from scripts.real_nodes.geth_controls import controls
from scripts.real_nodes.java_tron import LENDER, parameters
from tests.tools import wait_until

GETH = os.environ.get(environment.GETH)
TRON = os.environ.get(environment.TRON)
TRON_SOLIDITY = os.environ.get(environment.TRON_SOLIDITY)
SOFTHSM = os.environ.get(environment.SOFTHSM)
NO_SUCH_METHOD = -32601
LONGEST_WAIT_SECONDS = 120
DEPLOY_INVALID = bytes.fromhex("60fe60005360016000f3")  # its code is the one byte 0xfe
ENVELOPE_BYTES = 290  # a little over what a call takes besides its data


class _GethRpc(Rpc):
    def __call__(self, method, *params):
        try:
            return super().__call__(method, *params)
        except RpcError as error:
            if error.code == NO_SUCH_METHOD:
                pytest.skip(f"geth has no {method}")
            raise


class GethChain(EvmChain):
    def __init__(self, geth, url, rpc):
        super().__init__(url, rpc, SystemClock(), 1)
        self.geth = geth
        self.wallets = {}  # by address: those whose coins a test may take away

    def set_native_balance(self, address, wei):
        held = int(self.rpc("eth_getBalance", to_hex(address), "latest"), 16)
        if wei >= held:
            return super().set_native_balance(address, wei)
        price = int(self.rpc("eth_gasPrice"), 16)
        transfer = {
            "chainId": self.network_id,
            "nonce": int(self.rpc("eth_getTransactionCount", to_hex(address), "pending"), 16),
            "to": self.format(self.owner.address),
            "value": held - wei - 21_000 * price,
            "gas": 21_000,
            "gasPrice": price,
        }
        signed = Account.sign_transaction(transfer, self.wallets[address].key)
        return self.rpc("eth_sendRawTransaction", to_hex(signed.raw_transaction))


@contextmanager
def geth_chain(folder, *flags):
    """A new geth on a new chain."""
    with run_geth(Path(GETH), folder, *flags) as geth, chain_on(geth) as chain:
        yield chain


@contextmanager
def chain_on(geth):
    """It mines each transaction at once, as anvil does."""
    with controls(geth) as url, closing(_GethRpc(url)) as rpc:
        geth.mine()
        yield GethChain(geth, url, rpc)


class JavaTronChain(RemoteTronChain):
    def __init__(self, url=TRON, solidity_url=TRON_SOLIDITY):
        super().__init__(url, solidity_url, SystemClock())
        self.shifted = None
        self.wallets = {self.owner.address: self.owner}  # by address: those that a test may act for
        self.node = _TronControls(self)
        self._logs_of = cache(lambda address, n: RemoteTronChain.logs(self, address, n, n))

    def logs(self, address, first, last):
        """A test may ask again and again. One node has no forks, so older blocks are read once."""
        older = [log for n in range(first, last) for log in self._logs_of(address, n)]
        return older + super().logs(address, max(first, last), last)

    def info(self, txid):
        return wait_until(lambda: self.post("wallet/gettransactioninfobyid", value=txid), 15, 0.04)

    def take_a_new_owner(self):
        """So that what a test stakes for the deployer is spent by no other test."""
        rich, self.owner = self.owner, Wallet(secrets.token_hex(8))
        self.transfer(rich, self.owner.address, 20 * GAS_MONEY)

    def set_native_balance(self, address, sun):
        held = self.native_balance(address)
        if sun > held:
            self.transfer(self.owner, address, sun - held)
        elif sun < held:
            # Lent bandwidth pays for the transfer, so that the account's free bytes stay.
            self.node.lend(address, "bandwidth", 300)
            self.transfer(self.wallets[address], self.owner.address, held - sun)


class _TronControls:
    """What `TronNode` offers to tests, as far as transactions can bring it about."""

    def __init__(self, chain):
        vars(self).update(_chain=chain, _lent=defaultdict(int))
        vars(self).update(permissions=_Accounts(chain), mined=_Mined(chain))

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return pytest.skip(f"java-tron has no {name}")

    def __setattr__(self, name, value):
        pytest.skip(f"java-tron's {name} cannot be set")

    @property
    def energy_price(self):
        return parameters(self._chain)["getEnergyFee"]

    def stake(self, address, **amounts):
        """To the node's accounting, what is lent and what is staked are the same."""
        if not self._chain.post("wallet/getaccount", address=hexed(address)):
            self._chain.transfer(self._chain.owner, address, 1)
        for resource, amount in amounts.items():
            self.lend(address, resource, amount - self._lent[address, resource])
            self._lent[address, resource] = amount

    def delegate(self, giver, receiver, **amounts):
        self.stake(receiver, **amounts)

    def lend(self, address, resource, amount):
        if amount:
            self._chain.send(
                LENDER,
                "delegateresource" if amount > 0 else "undelegateresource",
                receiver_address=hexed(address),
                resource=resource.upper(),
                balance=abs(amount) * SUN_PER_TRX // PER_STAKED_TRX[resource],
            )

    def use(self, address, energy=0, free_bandwidth=0):
        """An invalid instruction takes all the energy that the call's fee limit allows."""
        chain = self._chain
        sent = chain.broadcast(
            chain.wallets[address],
            "triggersmartcontract",
            contract_address=hexed(chain.deploy(DEPLOY_INVALID)),
            data="00" * max(free_bandwidth - ENVELOPE_BYTES, 1),
            fee_limit=energy * self.energy_price,
        )
        chain.info(sent["txID"])

    def share_energy(self, contract, caller_percent, limit=10_000_000):
        chain, where = self._chain, {"contract_address": hexed(contract)}
        chain.send(
            chain.owner, "updatesetting", consume_user_resource_percent=caller_percent, **where
        )
        chain.send(chain.owner, "updateenergylimit", origin_energy_limit=limit, **where)


class _Mined:
    def __init__(self, chain):
        self._chain = chain

    def __getitem__(self, txid):
        info = self._chain.info(txid.hex())
        receipt, block = info["receipt"], SimpleNamespace(number=info["blockNumber"])
        bill = Bill(**{each.name: receipt.get(each.name, each.default) for each in fields(Bill)})
        energy, result = receipt.get("energy_usage_total", 0), receipt["result"]
        return block, SimpleNamespace(bill=bill, energy=energy, result=result)


class _Accounts(dict):
    def __init__(self, chain):
        self._chain = chain

    def __missing__(self, owner):
        return self.setdefault(owner, _Permissions(self._chain, owner))


class _Permissions(dict):
    def __init__(self, chain, owner):
        self._chain, self._owner = chain, owner

    def __setitem__(self, number, permission):
        super().__setitem__(number, permission)
        wanted = permissions_of(self._owner, self)
        if sorted(wanted) != [0, *range(2, len(wanted) + 1)]:
            pytest.skip("java-tron numbers an account's permissions itself")
        shown = permissions_json(dict(sorted(wanted.items())), visible=False)
        owner = {k: v for k, v in shown["owner_permission"].items() if v}
        wallet = self._chain.wallets[self._owner]
        actives = shown["active_permission"]
        self._chain.send(wallet, "accountpermissionupdate", owner=owner, actives=actives)


class WaitingClock:
    """Where a test moves the stand-in's time forward a little, this waits for as long."""

    @property
    def seconds(self):
        return int(time.time())

    @seconds.setter
    def seconds(self, then):
        if not 0 <= then - self.seconds <= LONGEST_WAIT_SECONDS:
            pytest.skip("java-tron's time cannot be moved")
        wait_until(lambda: self.seconds >= then, LONGEST_WAIT_SECONDS + 5)

    def now(self):
        return self.seconds

    def let_all_expire(self):
        self.seconds += 70


@contextmanager
def one_url():
    """The node's two ports behind one URL, as a provider serves them."""
    app = Flask(__name__)

    @app.post("/<service>/<name>")
    def forward(service, name):
        origin = TRON_SOLIDITY if service == "walletsolidity" else TRON
        with requests.Session() as session:
            session.trust_env = False
            reply = session.post(f"{origin}/{service}/{name}", request.get_data(), timeout=60)
        return Response(reply.content, reply.status_code, content_type="application/json")

    with Server(app) as server:
        yield server.url
