"""A stand-in for the vendor's signer, with the habits seen in its published source."""

import threading
from functools import partial

from eth_abi.exceptions import EncodingError
from flask import Flask, request

from sandbox.chains import Wallet
from sandbox.errors import SandboxError
from sandbox.gateway.dialects import Dialect, Json
from sandbox.gateway.records import Network


class VendorSigner:
    """It authenticates nobody, remembers nothing, and charges whatever it is sent."""

    def __init__(self, networks: list[Network], dialect: Dialect, biller: Wallet) -> None:
        self.hides_hash = False  # while set, it charges and yet answers with `data` null
        self.requests = 0
        self.app = Flask(__name__)
        self._biller = biller
        self._lock = threading.Lock()
        for network in networks:
            route = dialect.signer_routes[network.billing.chain.family]
            self.app.add_url_rule(route, route, partial(self._bill, network), methods=["POST"])

    def _bill(self, network: Network) -> Json:
        with self._lock:
            self.requests += 1
        body = request.get_json()
        if not isinstance(body, dict) or str(body.get("chainId")) != str(network.chain_id):
            return {"code": "0", "msg": "fail", "description": "unknown chainId", "data": None}
        try:
            hashes = [bytes.fromhex(each.removeprefix("0x")) for each in body["userHashs"]]
            pairs = list(zip(map(int, body["subscriptionIds"]), hashes, strict=True))
            tx_hash = network.billing.charge(self._biller, pairs)
        except (AttributeError, EncodingError, KeyError, SandboxError, TypeError, ValueError):
            tx_hash = None  # the original reports success after an exception too
        data = {"txHash": tx_hash} if tx_hash and not self.hides_hash else None
        return {"code": "1", "msg": "success", "description": None, "data": data}
