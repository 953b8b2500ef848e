"""Two chains that come out the same every time, so that a recorded journal fits them."""

import json
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import requests

from paycycle import xpay
from sandbox.chains import Billing, Wallet, evm_chain, tron_chain
from sandbox.processes import free_port
from sandbox.service import Service

BILLER = Wallet("biller")
SECRET = "the secret that merchant and signer share"
PASSWORD = "a password for a test wallet"
PRICE = 5_000_000
CHAIN_IDS = {"evm": 139, "tvm": 136}
# In the recorded configuration these stand for the nodes, whose ports differ from run to run.
NODE_URLS = {"evm": "http://127.0.0.1:8545", "tvm": "http://127.0.0.1:8090"}
PAYERS = range(1, 13)
PENNILESS = 3


@dataclass
class SetClock:
    seconds: int = 1_735_689_600  # 1 January 2025

    def now(self):
        return self.seconds


def user_hash(number):
    return bytes([0xAB]) + number.to_bytes(31)


@contextmanager
def contracts(clock):
    """An unguarded contract for each family. TRON makes blocks only when it is told to."""
    with evm_chain(clock) as evm, tron_chain(clock, block_seconds=30, solid_depth=2) as tron:
        tron.node.hold()
        yield {chain.family: _deploy(chain) for chain in (evm, tron)}


def _deploy(chain):
    billing = Billing.deploy(chain, "unguarded")
    billing.add_biller(BILLER)
    billing.create_plan(1, PRICE, 30 * 86400)
    wallets = [Wallet(f"payer {number}") for number in PAYERS]
    billing.enrol([(number, user_hash(number)) for number in PAYERS], wallets, 1, 10 * PRICE)
    billing.set_balance(Wallet(f"payer {PENNILESS}"), 0)
    return billing


def charged(billing):
    return sorted(each.subscription_id for each in billing.events() if each.name == "Charged")


class Signer:
    def __init__(self, url):
        self.url = url

    def request(self, method, path, body=None):
        data = json.dumps(body).encode() if body else b""
        headers = xpay.signed_headers(SECRET, method, path, data)
        return requests.request(method, self.url + path, data=data, headers=headers, timeout=60)

    def bill(self, family, request_id, numbers):
        body = {
            "chainId": CHAIN_IDS[family],
            "subscriptionIds": numbers,
            "userHashs": ["0x" + user_hash(number).hex() for number in numbers],
            "requestId": request_id,
        }
        return self.request("POST", f"/PayTool/{family.upper()}/signSubscription", body)

    def batch(self, request_id):
        return self.request("GET", f"/PayTool/batches/{request_id}").json()["data"]

    def status(self):
        chains = self.request("GET", "/PayTool/status").json()["data"]["chains"]
        return {chain["family"]: chain for chain in chains}


@contextmanager
def serving(config, urls):
    """`paycycle-signer serve` in the working directory, with the text of its configuration."""
    for family, url in urls.items():
        config = config.replace(NODE_URLS[family], url)
    Path("signer.toml").write_text(config)
    settings = {"SIGNER_SECRET": SECRET, "SIGNER_KEYSTORE_PASSWORD": PASSWORD}
    arguments = ["--config", "signer.toml"]
    service = Service("signer", Path("signer").absolute(), free_port(), settings, arguments)
    with ExitStack() as stack:
        stack.callback(service.stop)
        service.start()
        yield Signer(service.url)
