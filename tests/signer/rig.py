"""A signer with a contract, a key and a fault proxy of its own, on a shared chain."""

import json
import secrets
from contextlib import ExitStack, closing
from pathlib import Path

import requests

from contracts_abi import reference
from paycycle import xpay
from sandbox.chains import Billing, Wallet
from signer import config, daemon
from signer.keys import Keyring
from signer.settings import Settings
from tests.signer.proxy import Proxy
from tests.tools import SLACK, wait_until

SECRET = "the secret that merchant and signer share"
METRICS_TOKEN = "a token that only reads metrics"
PRICE = 5_000_000
GWEI = 10**9
CHAIN_IDS = {"evm": 139, "tvm": 136}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {toml(each)}' for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value)


def write_config(path, chains, **top):
    top = {"poll_seconds": 0.02 * SLACK, **top}
    lines = [f"{key} = {toml(value)}" for key, value in top.items()]
    for chain_id, table in chains.items():
        lines += [
            f"[chains.{chain_id}]",
            *(f"{k} = {toml(v)}" for k, v in table.items() if v is not None),
        ]
    path.write_text("\n".join(lines))
    return path


def user_hash(number):
    return bytes([0xAB]) + number.to_bytes(31)


def results(batch):
    return [(item["result"], item["reason"]) for item in batch["items"]]


class Rig:
    """Subscriptions are numbered from 1. The unguarded contract charges whenever it is asked."""

    def __init__(self, chain, stack, mode="unguarded", token="Token", payers=3):
        self.chain, self.chain_id = chain, CHAIN_IDS[chain.family]
        self.biller = Wallet(secrets.token_hex(8))
        self.address = chain.format(self.biller.address)
        self.key_options, self.key_settings = {}, {}  # filled in by a key service
        self.billing = Billing.deploy(chain, mode, token=token)
        self.billing.add_biller(self.biller)
        self.billing.create_plan(1, PRICE, 30 * 86400)
        self.payers = {n: Wallet(f"payer {n}") for n in range(1, payers + 1)}
        pairs = [(n, user_hash(n)) for n in self.payers]
        self.billing.enrol(pairs, list(self.payers.values()), 1, 10 * PRICE)
        self._stack = stack
        self.proxy = self.new_proxy()
        self._running = stack.enter_context(ExitStack())
        self.url = None

    def new_proxy(self):
        solidity_url = getattr(self.chain, "solidity_url", None)
        return self._stack.enter_context(closing(Proxy(self.chain.url, solidity_url)))

    def table(self, **options):
        return {
            "family": self.chain.family,
            "rpc_urls": [self.proxy.url],
            "network_id": self.chain.network_id,
            "contract": self.chain.format(self.billing.address),
            "function": reference.CHARGE,
            "confirmations": 1,
            **self.key_options,
            **options,
        }

    def env(self):
        keys = json.dumps({self.chain_id: self.biller.key.hex()})
        return {
            "SIGNER_SECRET": SECRET,
            f"{self.chain.family.upper()}_PRIVATE_KEY": keys,
        } | self.key_settings

    def configure(self, top=None, beside=None, **options):
        chains = {self.chain_id: self.table(**options)}
        if beside:
            chains[beside.chain_id] = beside.table()
        return write_config(Path("signer.toml").absolute(), chains, **top or {})

    def key(self, loaded):
        if not self.key_options:
            return self.biller.key
        return Keyring(self.key_settings, None).key(self.chain_id, loaded.chains[self.chain_id])

    def start(self, top=None, beside=None, **options):
        """Start the signer in this process, or start it again with other options."""
        self.stop()
        loaded = config.load(self.configure(top, beside, **options))
        keys = {rig.chain_id: rig.key(loaded) for rig in (self, beside) if rig}
        settings = Settings(SIGNER_SECRET=SECRET, SIGNER_METRICS_TOKEN=METRICS_TOKEN)
        running = daemon.run(loaded, settings, keys, "127.0.0.1", 0)
        self.url = self._running.enter_context(running).url
        if beside:
            beside.url = self.url
        return self

    def stop(self):
        self._running.close()

    def request(self, method, path, body=None):
        data = body if isinstance(body, bytes) else json.dumps(body).encode() if body else b""
        headers = xpay.signed_headers(SECRET, method, path, data)
        with requests.Session() as session:
            session.trust_env = False  # a test may have set a proxy for the signer
            return session.request(method, self.url + path, data=data, headers=headers, timeout=60)

    @property
    def route(self):
        return f"/PayTool/{self.chain.family.upper()}/signSubscription"

    def body(self, numbers, request_id="a"):
        token = self.chain.format(self.billing.token)
        wallets = [self.chain.format(Wallet(f"payer {n}").address) for n in numbers]
        return {
            "chainId": self.chain_id,
            "subscriptionIds": list(numbers),
            "userHashs": ["0x" + user_hash(n).hex() for n in numbers],
            "payers": [{"wallet": each, "token": token, "amount": str(PRICE)} for each in wallets],
            "requestId": request_id,
        }

    def post(self, numbers, request_id="a", **fields):
        return self.request("POST", self.route, self.body(numbers, request_id) | fields)

    def bill(self, numbers, request_id="a", **fields):
        reply = self.post(numbers, request_id, **fields)
        assert (reply.status_code, reply.json()["code"]) == (200, 1), reply.text
        return reply.json()["data"]

    def refusal(self, numbers, request_id="a"):
        reply = self.post(numbers, request_id)
        assert (reply.status_code, reply.json()["code"]) == (503, 0), reply.text
        assert self.request("GET", f"/PayTool/batches/{request_id}").status_code == 404
        return reply.json()

    def batch(self, request_id="a"):
        return self.request("GET", f"/PayTool/batches/{request_id}").json()["data"]

    def final(self, request_id="a"):
        wait_until(lambda: self.batch(request_id)["state"] != "pending", 30)
        return self.batch(request_id)

    def status(self):
        chains = self.request("GET", "/PayTool/status").json()["data"]["chains"]
        return next(each for each in chains if each["chainId"] == self.chain_id)

    def alerts(self):
        return {alert["kind"]: alert["message"] for alert in self.status()["alerts"]}

    def alert(self, kind):
        return wait_until(lambda: self.alerts().get(kind), 30)

    def health(self):
        reply = requests.get(self.url + "/healthz/billing", timeout=60)
        assert reply.status_code == (503 if reply.json()["problems"] else 200)
        return reply.json()["problems"]

    def rounds(self, name, count=4):
        """Wait until the signer has made a call several more times."""
        target = len(self.proxy.seen(name)) + count
        wait_until(lambda: len(self.proxy.seen(name)) >= target, 30)

    def charged(self):
        """The subscriptions charged on chain, once for each charge."""
        events = self.billing.events()
        return sorted(each.subscription_id for each in events if each.name == "Charged")

    def sent(self):
        """The distinct transactions broadcast through the proxy, oldest first."""
        raws = [call.params[0][2:] for call in self.proxy.seen("eth_sendRawTransaction")]
        raws += [call.params["transaction"] for call in self.proxy.seen("wallet/broadcasthex")]
        return [bytes.fromhex(raw) for raw in dict.fromkeys(raws)]
