"""A private Ethereum network on one geth node, for which we play the consensus client.

geth runs as it does on mainnet, with its own pool, limits and errors. Its `--dev` mode would not
let us hold blocks back, move time, reorganise the chain or choose what is finalized.
"""

import base64
import hmac
import json
import secrets
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from sandbox.chains.rpc import Rpc, RpcError, to_hex
from sandbox.errors import SandboxError
from sandbox.processes import Child, free_port, last_lines, listening, wait_for

Json = dict[str, Any]

GWEI = 10**9
NETWORK_ID = 1337  # that of geth's genesis for development
GAS_LIMIT = 30_000_000
NO_HASH = to_hex(bytes(32))
FINALITY_DEPTH = 64  # two epochs, as on mainnet
BUILD_SECONDS = 10
# No peers, no discovery, no port mapping, and nothing that listens beyond loopback.
ALONE = """
[Node.P2P]
MaxPeers = 0
NoDiscovery = true
NoDial = true
ListenAddr = ""
"""
# Without `nolocals`, geth puts back into its pool what a test has taken out.
# The index of logs would take seconds at every start.
FLAGS = (
    "--nodiscover --maxpeers 0 --nat none --ipcdisable --syncmode full --cache 64 "
    "--history.logs.disable --txpool.nolocals --authrpc.addr 127.0.0.1 "
    "--http --http.addr 127.0.0.1 --http.api eth,net,web3,txpool,debug,testing"
)


def geth_version(program: Path) -> str:
    said = subprocess.run([program, "--version"], capture_output=True, text=True).stdout.split()
    if said[1:2] != ["version"]:
        raise SandboxError(f"{program} does not say which geth it is")
    return said[2]


class Geth:
    """`url` is geth's own JSON-RPC port. The methods drive it through its Engine API."""

    def __init__(self, url: str, rpc: Rpc, engine_url: str, secret: bytes) -> None:
        self.url = url
        self.rpc = rpc
        self.finality_depth = FINALITY_DEPTH
        self.time_offset = 0
        self.lock = threading.RLock()
        self._engine_url = engine_url
        self._secret = secret
        self._finalized = NO_HASH

    def block(self, number: int | str = "latest") -> Json:
        tag = hex(number) if isinstance(number, int) else number
        found: Json = self.rpc("eth_getBlockByNumber", tag, False)
        return found

    def now(self) -> int:
        return int(time.time()) + self.time_offset

    def mine(self, gifts: Sequence[tuple[str, int]] = ()) -> None:
        """Make a block of all that geth can take from its pool. `gifts` are addresses and gwei."""
        with self.lock:
            parent, pause = self.block(), 0.005
            # geth offers an empty block until it has built the full one.
            while True:
                expected = self.minable()
                built = self._build(parent, gifts, pause if expected else 0)
                if built["executionPayload"]["transactions"] or not expected:
                    return self._adopt(built)
                if (pause := pause * 2) > BUILD_SECONDS:
                    raise SandboxError("geth leaves out a transaction that it could mine")

    def commit(self, transactions: Sequence[str], gifts: Sequence[tuple[str, int]] = ()) -> None:
        """Make a block of just these signed transactions, whatever the pool holds."""
        with self.lock:
            attributes = self._attributes(self.block(), gifts)
            self.rpc("testing_commitBlockV1", attributes, transactions, "0x")

    def next_base_fee(self) -> int:
        return int(self.rpc("eth_feeHistory", "0x1", "latest", [])["baseFeePerGas"][-1], 16)

    def minable(self) -> bool:
        """Whether the pool holds a sender's next transaction, at a price that a block takes."""
        pool = self.rpc("txpool_content")
        base_fee = self.next_base_fee()
        for part in pool.values():
            for sender, by_nonce in part.items():
                nonce = int(self.rpc("eth_getTransactionCount", sender, "latest"), 16)
                if first := by_nonce.get(str(nonce)):
                    price = int(first.get("maxFeePerGas", first["gasPrice"]), 16)
                    tip = int(first.get("maxPriorityFeePerGas", hex(price)), 16)
                    if min(tip, price - base_fee) >= GWEI // 1000:  # geth's --miner.gasprice
                        return True
        return False

    def reorganise(self, depth: int, placed: Sequence[tuple[str, int]] = ()) -> None:
        """Replace the newest blocks with as many, and empty the pool.

        They hold only `placed`: signed transactions, each with its block's place among them.
        """
        with self.lock:
            self._choose(self.block(int(self.block()["number"], 16) - depth)["hash"])
            for place in range(depth):
                self.commit([raw for raw, where in placed if where == place])
            self.rpc("debug_clearTxpool")

    def cut_back(self, number: int) -> None:
        """Forget the blocks after this one, and empty the pool."""
        with self.lock:
            if int(self.block()["number"], 16) > number:
                self.rpc("debug_setHead", hex(number))
            self.rpc("debug_clearTxpool")

    def rewind(self) -> None:
        """Begin the chain again. Starting another geth would take seconds of CPU time."""
        with self.lock:
            self.cut_back(0)
            self.finality_depth, self.time_offset, self._finalized = FINALITY_DEPTH, 0, NO_HASH

    def evict(self, tx_hash: str) -> str | None:
        """Take one transaction out of the pool, which geth can only empty and fill again."""
        with self.lock:
            parts = self.rpc("txpool_content").values()
            pooled = [tx["hash"] for part in parts for txs in part.values() for tx in txs.values()]
            kept = [self.rpc("eth_getRawTransactionByHash", h) for h in pooled if h != tx_hash]
            self.rpc("debug_clearTxpool")
            for raw in kept:
                with suppress(RpcError):  # its sender may have been quicker
                    self.rpc("eth_sendRawTransaction", raw)
            return tx_hash if tx_hash in pooled else None

    def finalize(self, number: int) -> None:
        with self.lock:
            self._finalized = self.block(number)["hash"]
            self._choose(self.block()["hash"])

    def _attributes(self, parent: Json, gifts: Sequence[tuple[str, int]]) -> Json:
        return {
            "timestamp": hex(max(self.now(), int(parent["timestamp"], 16) + 1)),
            "prevRandao": to_hex(secrets.token_bytes(32)),
            "suggestedFeeRecipient": to_hex(bytes(20)),
            "parentBeaconBlockRoot": NO_HASH,
            "withdrawals": [
                {"index": "0x0", "validatorIndex": "0x0", "address": to, "amount": hex(gwei)}
                for to, gwei in gifts
            ],
        }

    def _build(self, parent: Json, gifts: Sequence[tuple[str, int]], pause: float) -> Json:
        payload_id = self._choose(parent["hash"], self._attributes(parent, gifts))["payloadId"]
        time.sleep(pause)
        return self._engine("engine_getPayloadV5", payload_id)

    def _adopt(self, built: Json) -> None:
        block = built["executionPayload"]
        self._engine("engine_newPayloadV4", block, [], NO_HASH, built["executionRequests"])
        self._choose(block["blockHash"])
        self.finalize(max(int(block["blockNumber"], 16) - self.finality_depth, 0))

    def _choose(self, head: str, attributes: Json | None = None) -> Json:
        final = self._finalized
        state = {"headBlockHash": head, "safeBlockHash": final, "finalizedBlockHash": final}
        reply = self._engine("engine_forkchoiceUpdatedV3", state, attributes)
        if reply["payloadStatus"]["status"] != "VALID":
            raise SandboxError(f"geth refused a block: {reply['payloadStatus']}")
        return reply

    def _engine(self, method: str, *params: object) -> Json:
        with closing(Rpc(self._engine_url, {"Authorization": f"Bearer {self._token()}"})) as rpc:
            reply: Json = rpc(method, *params)
            return reply

    def _token(self) -> str:
        """The Engine API's JSON Web Token, which holds only the time."""

        def encoded(data: bytes) -> bytes:
            return base64.urlsafe_b64encode(data).rstrip(b"=")

        parts = {"alg": "HS256", "typ": "JWT"}, {"iat": int(time.time())}
        signed = b".".join(encoded(json.dumps(each).encode()) for each in parts)
        return (signed + b"." + encoded(hmac.digest(self._secret, signed, "sha256"))).decode()


@contextmanager
def run_geth(program: Path, folder: Path, *flags: str) -> Iterator[Geth]:
    """Start geth on a new chain in `folder`."""
    common = [str(program), "--datadir", str(folder / "data")]
    folder.mkdir()
    (folder / "genesis.json").write_text(json.dumps(_genesis(program)))
    _run(*common, "init", str(folder / "genesis.json"))
    secret, port, engine_port = secrets.token_bytes(32), free_port(), free_port()
    (folder / "jwt").write_text(secret.hex())
    (folder / "alone.toml").write_text(ALONE)
    own = f"--config alone.toml --authrpc.jwtsecret jwt --networkid {NETWORK_ID}"
    own += f" --http.port {port} --authrpc.port {engine_port} --miner.gaslimit {GAS_LIMIT}"
    log = folder / "geth.log"
    child = Child([*common, *FLAGS.split(), *own.split(), *flags], log)
    try:
        wait_for(
            lambda: not child.running or (listening(port) and listening(engine_port)),
            "geth to start",
        )
        if not child.running:
            raise SandboxError(f"geth did not start: {last_lines(log)}")
        url = f"http://127.0.0.1:{port}"
        with closing(Rpc(url)) as rpc:
            yield Geth(url, rpc, f"http://127.0.0.1:{engine_port}", secret)
    finally:
        child.stop()


@cache
def _genesis(program: Path) -> Json:
    """geth's own genesis for development, which has the system contracts, under Osaka's rules."""
    genesis: Json = json.loads(_run(str(program), "--dev", "dumpgenesis"))
    forks = ("shanghaiTime", "cancunTime", "pragueTime", "osakaTime")
    if forks[-1] not in genesis["config"]:
        raise SandboxError(f"{program} is too old: it does not know the Osaka fork")
    config = {k: v for k, v in genesis["config"].items() if k in forks or not k.endswith("Time")}
    return genesis | {"config": config, "gasLimit": hex(GAS_LIMIT), "baseFeePerGas": hex(GWEI)}


def _run(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SandboxError(f"geth failed: {done.stderr.strip()[-300:]}")
    return done.stdout
