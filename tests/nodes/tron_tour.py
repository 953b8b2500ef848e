"""One walk through TRON's HTTP API, which java-tron and the stand-in can both be taken on."""

import secrets

import requests
from eth_keys.datatypes import PrivateKey

from contracts_abi.reference import CHARGE
from sandbox.chains import Billing, Wallet
from sandbox.chains.billing import calldata
from sandbox.chains.tron_accounts import Permission
from sandbox.chains.tron_remote import hexed
from sandbox.chains.tron_wire import Transaction
from tests.tools import wait_until

PAIR = (1, b"h" * 32)
DATA = calldata(CHARGE, [PAIR[0]], [PAIR[1]])
NOWHERE = bytes(19) + b"\x77"
ENDLESS = bytes.fromhex("5b600056")  # JUMPDEST, PUSH1 0, JUMP
DEPLOY_ENDLESS = b"\x63" + ENDLESS + bytes.fromhex("6000526004601cf3")


def walk(name, chain):
    """The replies for the recording of that name."""
    tour = Tour(chain)
    getattr(tour, name.removeprefix("java-tron").strip("-").replace("-", "_") or "everyday")()
    return tour.replies


class Tour:
    """`replies` holds each named call, with its status and its reply."""

    def __init__(self, chain):
        self.chain, self.node, self.replies = chain, chain.node, {}
        self.biller, self.other, self.stranger = (Wallet(secrets.token_hex(8)) for _ in range(3))
        getattr(chain, "wallets", {}).update({self.biller.address: self.biller})
        self.contract = NOWHERE

    def everyday(self):
        self.billing = Billing.deploy(self.chain, "unguarded")
        self.billing.add_biller(self.biller)
        self.billing.create_plan(1, 5_000_000, 86400)
        self.billing.enrol([PAIR], [Wallet("payer")], 1, 10**9)
        self.contract = self.billing.address
        self.blocks()
        self.accounts("plain")
        self.contracts()
        self.simulations()
        self.refusals()
        self.first_charge()
        self.failures()
        self.resources()
        self.permissions()

    def cpu_limit(self):
        self.deploy_endless()
        self.simulate("simulation out of time")
        self.simulate("estimate out of time", path="wallet/estimateenergy")
        raw = self.signed(fee_limit=900_000_000)
        txid = self.ask("accepted", "wallet/broadcasthex", transaction=raw)["txid"]
        info = self.info("out of time", txid)
        assert info["receipt"]["energy_fee"] == 900_000_000  # the whole fee limit

    def no_simulation(self):
        self.deploy_endless()
        self.simulate("simulation switched off")
        raw = self.signed(ref_block_hash="00" * 8)
        self.ask("refused", "wallet/broadcasthex", transaction=raw)
        self.ask("refused, and sent again", "wallet/broadcasthex", transaction=raw)

    def no_peers(self):
        self.broadcast("no peers")

    def lite(self):
        for service in ("wallet", "walletsolidity"):
            self.ask(f"{service} info", f"{service}/gettransactioninfobyid", value="00" * 32)
            self.ask(f"{service} transaction", f"{service}/gettransactionbyid", value="00" * 32)
            self.ask(f"{service} infos", f"{service}/gettransactioninfobyblocknum", num=0)
            self.ask(f"{service} block", f"{service}/getblockbynum", num=0)
            self.ask(f"{service} head", f"{service}/getblock", detail=False)
            self.ask(f"{service} genesis", f"{service}/getblock", id_or_num="0", detail=False)

    def deploy_endless(self):
        self.chain.give_gas(self.biller.address)
        self.contract = self.chain.deploy(DEPLOY_ENDLESS)

    def ask(self, name, path, url=None, **body):
        solid = path.startswith("walletsolidity")
        url = url or (self.chain.solidity_url if solid else self.chain.url)
        response = requests.post(f"{url}/{path}", json=body, timeout=60)
        try:
            reply = response.json()
        except ValueError:
            reply = response.text if response.ok else None
        if name:
            self.replies[name] = {"call": path, "status": response.status_code, "reply": reply}
        return reply

    def simulate(self, name, sender=None, to=None, path="wallet/triggerconstantcontract"):
        owner, to = hexed((sender or self.biller).address), hexed(to or self.contract)
        self.ask(name, path, data=DATA.hex(), owner_address=owner, contract_address=to)

    def signed(self, key=None, owner=None, permission=0, lifetime=60_000, to=None, **changes):
        owner = owner or self.biller
        solid = self.ask(None, "walletsolidity/getblock")["blockID"]
        now = self.ask(None, "wallet/getblock")["block_header"]["raw_data"]["timestamp"]
        raw = {
            "ref_block_bytes": solid[12:16],
            "ref_block_hash": solid[16:32],
            "expiration": now + lifetime,
            "timestamp": now + secrets.randbelow(10**6),
            "fee_limit": 50_000_000,
        }
        to = to or self.contract
        proto = Transaction.build(owner.address, to, DATA, **raw | changes).proto
        proto.raw_data.contract[0].Permission_id = permission
        txid = Transaction.decode(proto.SerializeToString()).id
        proto.signature.append(PrivateKey((key or owner).key).sign_msg_hash(txid).to_bytes())
        return proto.SerializeToString().hex()

    def broadcast(self, name, **options):
        return self.ask(name, "wallet/broadcasthex", transaction=self.signed(**options))

    def info(self, name, txid, service="wallet"):
        path = f"{service}/gettransactioninfobyid"
        return wait_until(lambda: self.ask(name, path, value=txid))

    def charge(self, name, **options):
        return self.info(name, self.broadcast(None, **options)["txid"])

    def blocks(self):
        self.ask("genesis", "wallet/getblock", id_or_num="0", detail=False)
        self.ask("head", "wallet/getblock", detail=False)
        self.ask("solid head", "walletsolidity/getblock", detail=False)
        self.ask("block not made yet", "walletsolidity/getblockbynum", num=10**9)
        self.ask("header not made yet", "wallet/getblock", id_or_num=str(10**9), detail=False)
        self.ask("solid path on the first port", "walletsolidity/getblock", self.chain.url)
        self.ask("first path on the solid port", "wallet/getblock", self.chain.solidity_url)
        self.ask("parameters", "wallet/getchainparameters")

    def accounts(self, kind):
        self.ask(f"{kind} account", "wallet/getaccount", address=hexed(self.biller.address))
        address = hexed(self.biller.address)
        self.ask(f"{kind} resources", "wallet/getaccountresource", address=address)

    def contracts(self):
        self.ask("no account", "wallet/getaccount", address=hexed(NOWHERE))
        self.ask("no resources", "wallet/getaccountresource", address=hexed(NOWHERE))
        self.ask("contract", "wallet/getcontract", value=hexed(self.billing.token))
        self.ask("contract info", "wallet/getcontractinfo", value=hexed(self.billing.token))
        self.ask("no contract", "wallet/getcontract", value=hexed(NOWHERE))
        self.ask("no contract info", "wallet/getcontractinfo", value=hexed(NOWHERE))

    def simulations(self):
        self.simulate("simulation")
        self.simulate("simulated revert", self.stranger)
        self.simulate("simulation with no contract", to=NOWHERE)
        self.simulate("estimate", path="wallet/estimateenergy")

    def refusals(self):
        self.broadcast("another's key", key=self.other)
        self.broadcast("no such permission", permission=5)
        self.broadcast("unknown reference block", ref_block_hash="00" * 8)
        self.broadcast("expired", lifetime=-60_000)
        self.broadcast("expired, with another's key", lifetime=-60_000, key=self.other)
        self.broadcast("expiry too far ahead", lifetime=2 * 86_400_000)
        self.broadcast("fee limit too high", fee_limit=10**12)
        self.broadcast("sender with no account", owner=self.stranger)
        self.broadcast("call with no contract", to=NOWHERE)
        self.ask("not a transaction", "wallet/broadcasthex", transaction="ff")

    def first_charge(self):
        raw = self.signed()
        txid = self.ask("accepted", "wallet/broadcasthex", transaction=raw)["txid"]
        self.ask("duplicate", "wallet/broadcasthex", transaction=raw)
        number = self.info("paid with TRX and free bandwidth", txid)["blockNumber"]
        self.ask("duplicate once mined", "wallet/broadcasthex", transaction=raw)
        self.info("solid info", txid, "walletsolidity")
        self.ask("no info", "walletsolidity/gettransactioninfobyid", value="00" * 32)
        self.ask("solid account", "walletsolidity/getaccount", address=hexed(self.biller.address))
        self.ask("transaction", "wallet/gettransactionbyid", value=txid)
        self.ask("its header", "walletsolidity/getblock", id_or_num=str(number), detail=False)
        block = self.ask("its block", "walletsolidity/getblockbynum", num=number)
        infos = self.ask("its block's infos", "wallet/gettransactioninfobyblocknum", num=number)
        # Other tests may have used the same block.
        block["transactions"] = [each for each in block["transactions"] if each["txID"] == txid]
        infos[:] = [each for each in infos if each["id"] == txid]

    def failures(self):
        self.charge("paid with TRX alone")
        self.charge("out of energy", fee_limit=100_000)
        self.billing.set_paused(True)
        self.charge("reverted")
        self.billing.set_paused(False)

    def resources(self):
        biller = self.biller.address
        self.node.stake(self.other.address, energy=10**6, bandwidth=10**4)
        self.node.delegate(self.other.address, biller, energy=5000)
        self.charge("paid with energy and TRX")
        self.node.delegate(self.other.address, biller, energy=10**6, bandwidth=10**4)
        self.charge("paid with delegated resources")
        self.charge("out of delegated energy", fee_limit=100_000)
        self.accounts("delegated")
        self.node.stake(self.chain.owner.address, energy=10**9)
        self.node.share_energy(self.billing.address, caller_percent=30)
        self.charge("paid in part by the deployer")

    def permissions(self):
        biller, other = self.biller.address, self.other.address
        self.node.permissions[biller][3] = Permission({other: 1, biller: 1}, threshold=2)
        self.node.permissions[biller][4] = Permission({other: 1}, calls_contracts=False)
        self.broadcast("too light a key", key=self.other, permission=3)
        self.broadcast("permission without calls", key=self.other, permission=4)
        self.ask("account with permissions", "wallet/getaccount", address=hexed(biller))
        self.node.delegate(other, biller, bandwidth=0)
        self.chain.set_native_balance(biller, 0)
        self.broadcast("no bandwidth")
