"""java-tron's HTTP API in front of a `TronNode`, with its habits kept."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass

from eth_hash.auto import keccak
from flask import Flask, Response, abort, jsonify, request
from google.protobuf.message import DecodeError

from sandbox.chains.chain import Log
from sandbox.chains.tron_accounts import (
    SUN_PER_TRX,
    permissions_json,
    permissions_of,
    resources_json,
    stakes_json,
)
from sandbox.chains.tron_node import MAX_FEE_LIMIT, Block, Executed, Refused, TronNode
from sandbox.chains.tron_resources import FREE_BYTES_A_DAY, SUN_PER_BYTE
from sandbox.chains.tron_wire import (
    Json,
    Transaction,
    read_address,
    without_defaults,
    write_address,
)

SERVICES = ("wallet", "walletsolidity")
HISTORY = {
    "getblockbynum",
    "gettransactionbyid",
    "gettransactioninfobyid",
    "gettransactioninfobyblocknum",
}
CLOSED = "this API is closed because this node is a lite fullnode"
NOT_PROTOBUF = (
    "class com.google.protobuf.InvalidProtocolBufferException : While parsing a protocol message, "
    "the input ended unexpectedly in the middle of a field.  This could mean either that the input "
    "has been truncated or that an embedded message misreported its own length."
)
WITNESS = bytes(19) + b"\x01"
FAILURES = {
    "REVERT": "REVERT opcode executed",
    "OUT_OF_ENERGY": "Not enough energy for 'SSTORE' operation executing: "
    "curInvokeEnergyLimit[{energy}], curOpEnergy[5000], usedEnergy[{energy}]",
    "OUT_OF_TIME": "Already Time Out",
}


@dataclass(frozen=True)
class _Request:
    node: TronNode
    body: Json
    top: Block  # the head under /wallet, and the solid block under /walletsolidity

    @property
    def visible(self) -> bool:
        return self.body.get("visible") in (True, "true")

    def address(self, field: str) -> bytes:
        return read_address(self.body[field], self.visible)

    def text(self, message: str) -> str:
        return message if self.visible else message.encode().hex()

    def refusal(self, error: Refused) -> Json:
        return {"code": error.code, "message": self.text(str(error))}

    def block(self, number: int) -> Block | None:
        return self.node.blocks[number] if 0 <= number <= self.top.number else None

    def mined(self) -> tuple[Block, Executed] | None:
        found = self.node.mined.get(bytes.fromhex(self.body["value"]))
        return found if found and found[0].number <= self.top.number else None


def create_app(node: TronNode, services: Collection[str] = SERVICES) -> Flask:
    """A stock node serves each of `services` on a port of its own; a provider joins them."""
    app = Flask(__name__)

    @app.route("/<any(wallet, walletsolidity):service>/<name>", methods=["GET", "POST"])
    def serve(service: str, name: str) -> Response:
        if service not in services:
            abort(405 if request.method == "POST" else 404)
        solid = service == "walletsolidity"
        endpoint = (ON_BOTH if solid else ON_BOTH | ON_WALLET).get(name) or abort(404)
        if node.lite and name in HISTORY:
            return Response(CLOSED, content_type="application/json; charset=utf-8")
        try:
            body = request.args.to_dict() | json.loads(request.get_data() or "{}")
            with node.lock:
                node.catch_up()
                reply = endpoint(_Request(node, body, node.solid if solid else node.head))
        except DecodeError:
            return jsonify(Error=NOT_PROTOBUF)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            return jsonify(Error=f"class java.lang.IllegalArgumentException : {error}")
        if name == "broadcasthex":
            return jsonify(reply)
        reply = without_defaults(reply)
        if name == "triggerconstantcontract" and "transaction" in reply:
            reply["transaction"].setdefault("visible", False)  # it is not protobuf's field
        return jsonify(reply)

    return app


def _broadcast_transaction(asked: _Request) -> Json:
    transaction = Transaction.from_json(asked.body)
    try:
        asked.node.broadcast(transaction)
    except Refused as error:
        return asked.refusal(error) | {"txid": transaction.id.hex()}
    return {"result": True, "txid": transaction.id.hex()}


def _broadcast_hex(asked: _Request) -> Json:
    transaction = Transaction.decode(bytes.fromhex(asked.body["transaction"]))
    reply = {"result": True, "code": "SUCCESS", "message": "", "txid": transaction.id.hex()}
    try:
        asked.node.broadcast(transaction)
    except Refused as error:
        reply |= {"result": False, "code": error.code, "message": str(error)}
    # Here the call stays encoded, and the ID and `raw_data_hex` are not repeated.
    shown, packed = transaction.to_json(False), transaction.trigger.SerializeToString()
    shown["raw_data"]["contract"][0]["parameter"]["value"] = packed.hex()
    del shown["txID"], shown["raw_data_hex"]
    return reply | {"transaction": json.dumps(without_defaults(shown))}


def _call(asked: _Request) -> tuple[bytes, bytes, bytes]:
    if signature := asked.body.get("function_selector"):
        data = keccak(signature.encode())[:4] + bytes.fromhex(asked.body.get("parameter", ""))
    else:
        data = bytes.fromhex(asked.body["data"])
    return asked.address("owner_address"), asked.address("contract_address"), data


def _trigger_constant(asked: _Request) -> Json:
    call, solid = _call(asked), asked.node.solid
    try:
        outcome, energy = asked.node.simulate(*call, asked.top)
    except Refused as error:
        return {"result": asked.refusal(error)}
    transaction = Transaction.build(
        *call,
        ref_block_bytes=solid.id[6:8].hex(),
        ref_block_hash=solid.id[8:16].hex(),
        expiration=asked.node.head.timestamp + 60_000,
        timestamp=asked.node.head.timestamp,
    )
    status = {"ret": [{} if outcome.ok else {"ret": "FAILED"}], "visible": asked.visible}
    return {
        # A revert still has `result: true`.
        "result": {"result": True, "message": "" if outcome.ok else asked.text(FAILURES["REVERT"])},
        "energy_used": energy,
        "constant_result": [outcome.output.hex()],
        "logs": [_log_json(log, asked.visible) for log in outcome.logs],
        "transaction": transaction.to_json(asked.visible) | status,
    }


def _estimate_energy(asked: _Request) -> Json:
    try:
        if not asked.node.estimates_energy:
            raise Refused("CONTRACT_VALIDATE_ERROR", "this node does not support estimate energy")
        outcome, energy = asked.node.simulate(*_call(asked), asked.top)
        if not outcome.ok:
            raise Refused("CONTRACT_EXE_ERROR", FAILURES["REVERT"])
    except Refused as error:
        return {"result": asked.refusal(error)}
    # A real node searches for the fee limit, and stops within 1 TRX of it.
    step = max(SUN_PER_TRX // asked.node.energy_price, 1)
    return {"result": {"result": True}, "energy_required": -(-energy // step) * step}


def _chain_parameters(asked: _Request) -> Json:
    parameters = {
        "getEnergyFee": asked.node.energy_price,
        "getTransactionFee": SUN_PER_BYTE,
        "getMaxFeeLimit": MAX_FEE_LIMIT,
        "getMaxCpuTimeOfOneTx": 80,
        "getFreeNetLimit": FREE_BYTES_A_DAY,
        # The stand-in has no surcharge on busy contracts.
        "getDynamicEnergyThreshold": 0,
        "getDynamicEnergyIncreaseFactor": 0,
        "getDynamicEnergyMaxFactor": 0,
    }
    return {"chainParameter": [{"key": key, "value": value} for key, value in parameters.items()]}


def _get_block(asked: _Request) -> Json:
    wanted = str(asked.body.get("id_or_num", asked.top.number))
    by_id = len(wanted) == 64
    block = asked.block(int(wanted[:16], 16) if by_id else int(wanted))
    if block and by_id and block.id != bytes.fromhex(wanted):
        return {}
    return _block_json(asked, block, detail=asked.body.get("detail") in (True, "true"))


def _block_json(asked: _Request, block: Block | None, detail: bool = True) -> Json:
    if not block:
        return {}
    header = {
        "number": block.number,
        "txTrieRoot": bytes(32).hex(),
        "witness_address": block.number and write_address(WITNESS, asked.visible),
        "parentHash": block.parent.hex(),
        "version": block.number and 32,
        "timestamp": block.timestamp,
    }
    return {
        "blockID": block.id.hex(),
        "block_header": {"raw_data": header, "witness_signature": block.number and bytes(65).hex()},
        "transactions": [_transaction_json(asked, done) for done in block.executed if detail],
    }


def _transaction_json(asked: _Request, done: Executed) -> Json:
    return {"ret": [{"contractRet": done.result}], **done.transaction.to_json(asked.visible)}


def _transaction(asked: _Request) -> Json:
    return _transaction_json(asked, found[1]) if (found := asked.mined()) else {}


def _info(asked: _Request) -> Json:
    return _info_json(asked, *found) if (found := asked.mined()) else {}


def _infos_of_block(asked: _Request) -> list[Json] | Json:
    block = asked.block(int(asked.body.get("num", 0)))
    return [_info_json(asked, block, done) for done in block.executed] if block else {}


def _info_json(asked: _Request, block: Block, done: Executed) -> Json:
    failure = FAILURES.get(done.result)
    return {
        "id": done.transaction.id.hex(),
        "fee": done.bill.fee,
        "blockNumber": block.number,
        "blockTimeStamp": block.timestamp,
        "contractResult": [done.outcome.output.hex()],
        "contract_address": write_address(done.transaction.contract, asked.visible),
        "receipt": {
            "energy_usage": done.bill.energy_usage,
            "energy_fee": done.bill.energy_fee,
            "origin_energy_usage": done.bill.origin_energy_usage,
            "energy_usage_total": done.energy,
            "net_usage": done.bill.net_usage,
            "net_fee": done.bill.net_fee,
            "result": done.result,
        },
        "log": [_log_json(log, asked.visible) for log in done.outcome.logs],
        "result": failure and "FAILED",
        "resMessage": failure and asked.text(failure.format(energy=done.energy)),
    }


def _log_json(log: Log, visible: bool) -> Json:
    return {
        "address": write_address(log.address, True) if visible else log.address.hex(),
        "topics": [topic.hex() for topic in log.topics],
        "data": log.data.hex(),
    }


def _account(asked: _Request) -> Json:
    address = asked.address("address")
    if address not in asked.node.balances:
        return {}
    permissions = permissions_of(address, asked.node.permissions[address])
    return {
        "address": write_address(address, asked.visible),
        "balance": asked.node.balances[address],
        **permissions_json(permissions, asked.visible),
        **stakes_json(asked.node.resources, address, asked.top.timestamp),
    }


def _account_resource(asked: _Request) -> Json:
    address = asked.address("address")
    if address not in asked.node.balances:
        return {}
    return resources_json(asked.node.resources, address, asked.top.timestamp)


def _contract(asked: _Request) -> Json:
    address = asked.address("value")
    if not (code := asked.node.machine.code(address)):
        return {}
    origin = asked.node.origins[address]
    return {
        "origin_address": write_address(origin.address, asked.visible),
        "contract_address": write_address(address, asked.visible),
        "bytecode": asked.node.creation_code[address].hex(),
        "consume_user_resource_percent": origin.caller_percent,
        "origin_energy_limit": origin.energy_limit,
        "code_hash": keccak(code).hex(),
    }


def _contract_info(asked: _Request) -> Json:
    contract = _contract(asked)
    code = asked.node.machine.code(asked.address("value"))
    return contract and {"smart_contract": contract, "runtimecode": code.hex()}


ON_BOTH: dict[str, Callable[[_Request], Json | list[Json]]] = {
    "triggerconstantcontract": _trigger_constant,
    "estimateenergy": _estimate_energy,
    "getnowblock": lambda asked: _block_json(asked, asked.top),
    "getblock": _get_block,
    "getblockbynum": lambda asked: _block_json(asked, asked.block(int(asked.body.get("num", 0)))),
    "gettransactionbyid": _transaction,
    "gettransactioninfobyid": _info,
    "gettransactioninfobyblocknum": _infos_of_block,
    "getaccount": _account,
}
ON_WALLET: dict[str, Callable[[_Request], Json | list[Json]]] = {
    "broadcasttransaction": _broadcast_transaction,
    "broadcasthex": _broadcast_hex,
    "getchainparameters": _chain_parameters,
    "getaccountresource": _account_resource,
    "getcontract": _contract,
    "getcontractinfo": _contract_info,
}
