"""What a node answers once it has stopped following its chain.

The test clock runs far ahead of real time, by which a signer judges the age of a block. So these
nodes date their blocks by real time, and look as far behind as they are.
"""

import json
import re
from collections.abc import Callable
from typing import Any, Protocol, cast

from sandbox.chains import tron_api
from sandbox.chains.tron_node import TronNode
from sandbox.stack import Stack
from scripts.chaos_run.proxy import Call, Reply

TAGS = ("latest", "pending", "safe", "finalized")
# A node takes these without a block to mean its head.
TAG_IS_OPTIONAL = ("eth_call", "eth_estimateGas")


class Behind(Protocol):
    def __call__(self, stack: Stack, height: int, call: Call) -> Reply | None:
        """The answer of a node whose head is the block at `height`, which must be final."""


def evm(stack: Stack, height: int, call: Call) -> Reply | None:
    request = json.loads(call.body)
    method, params = request["method"], request.get("params") or []

    def answer(result: object) -> Reply:
        return Reply.of({"jsonrpc": "2.0", "id": request["id"], "result": result})

    if method == "eth_blockNumber":
        return answer(hex(height))
    if method == "eth_getBlockByNumber" and params[0] == "finalized":
        return call.forward()  # anvil's own is far behind already
    if method in TAG_IS_OPTIONAL and len(params) == 1:
        params = [*params, "latest"]
    params = [hex(height) if each in TAGS else each for each in params]
    if method == "eth_getTransactionCount" and int(params[1], 16) > height:
        error = {"code": -32000, "message": "header not found"}
        return Reply.of({"jsonrpc": "2.0", "id": request["id"], "error": error})
    reply = call.with_body(json.dumps(request | {"params": params}).encode()).forward()
    result = json.loads(reply.body).get("result") if reply else None
    if not isinstance(result, dict):
        return reply
    if int(result.get("blockNumber") or result.get("number") or "0", 16) > height:
        return answer(None)
    if "timestamp" in result:
        result["timestamp"] = hex(int(result["timestamp"], 16) - stack.clock.offset())
    return answer(result)


def tron(stack: Stack, height: int, call: Call) -> Reply | None:
    app = tron_api.create_app(cast(TronNode, _StoppedTron(stack.tron.node, height)))
    reply = app.test_client().open(call.target, method=call.method, data=call.body)
    ahead = stack.clock.offset() * 1000
    body = re.sub(rb'(?<="timestamp":)\d+', lambda t: b"%d" % (int(t[0]) - ahead), reply.data)
    return Reply(reply.status_code, reply.content_type, body)


class _StoppedTron:
    """It takes any broadcast, and has no peer to pass it to."""

    def __init__(self, node: TronNode, height: int) -> None:
        self._node = node
        self.head = self.solid = node.blocks[height]
        self.pool: dict[bytes, Any] = {}
        self.broadcast: Callable[[object], None] = lambda transaction: None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._node, name)
