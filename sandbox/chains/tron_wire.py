"""TRON transactions and addresses, as protobuf and as java-tron's JSON."""

import hashlib
from dataclasses import dataclass
from typing import Any, Self

import base58
from eth_keys.datatypes import Signature
from eth_keys.exceptions import BadSignature
from eth_utils.exceptions import ValidationError
from tronpy.proto import tron_pb2

Json = dict[str, Any]

PREFIX = b"\x41"
TRIGGER = 31
TYPE_URL = "type.googleapis.com/protocol.TriggerSmartContract"


def write_address(address: bytes, visible: bool) -> str:
    full = PREFIX + address
    return base58.b58encode_check(full).decode() if visible else full.hex()


def read_address(text: str, visible: bool) -> bytes:
    full = base58.b58decode_check(text) if visible else bytes.fromhex(text)
    if len(full) != 21 or not full.startswith(PREFIX):
        raise ValueError("invalid address")
    return full[1:]


def without_defaults(value: Any) -> Any:
    """Protobuf's JSON leaves out every field that is zero, false or empty."""
    if isinstance(value, list):
        return list(map(without_defaults, value))
    if isinstance(value, dict):
        return {name: without_defaults(item) for name, item in value.items() if item}
    return value


@dataclass(frozen=True)
class Transaction:
    """A contract call: the only kind of transaction that the stand-in knows."""

    proto: Any
    trigger: Any
    id: bytes

    @classmethod
    def decode(cls, encoded: bytes) -> Self:
        proto = tron_pb2.Transaction.FromString(encoded)
        contracts = proto.raw_data.contract
        if len(contracts) != 1 or contracts[0].type != TRIGGER:
            raise ValueError("the stand-in takes exactly one TriggerSmartContract")
        trigger = tron_pb2.TriggerSmartContract.FromString(contracts[0].parameter.value)
        # As in java-tron, the ID is that of the node's own encoding and not of the bytes received.
        return cls(proto, trigger, hashlib.sha256(proto.raw_data.SerializeToString()).digest())

    @classmethod
    def from_json(cls, body: Json) -> Self:
        """Only `raw_data` counts. `raw_data_hex` and `txID` are ignored, as on a real node."""
        raw, visible = body["raw_data"], bool(body.get("visible"))
        proto = tron_pb2.Transaction(signature=map(bytes.fromhex, body.get("signature", [])))
        for name in ("ref_block_bytes", "ref_block_hash", "data"):
            setattr(proto.raw_data, name, bytes.fromhex(raw.get(name, "")))
        for name in ("expiration", "timestamp", "fee_limit"):
            setattr(proto.raw_data, name, raw.get(name, 0))
        for contract in raw["contract"]:
            value = contract["parameter"]["value"]
            trigger = tron_pb2.TriggerSmartContract(
                owner_address=PREFIX + read_address(value["owner_address"], visible),
                contract_address=PREFIX + read_address(value["contract_address"], visible),
                call_value=value.get("call_value", 0),
                data=bytes.fromhex(value.get("data", "")),
            )
            proto.raw_data.contract.add(
                type=contract["type"],
                parameter={"type_url": TYPE_URL, "value": trigger.SerializeToString()},
                Permission_id=contract.get("Permission_id", 0),
            )
        return cls.decode(proto.SerializeToString())

    @classmethod
    def build(cls, owner: bytes, contract: bytes, data: bytes, **raw: object) -> Self:
        """An unsigned call. `raw` holds the other fields of `raw_data`."""
        value = {
            "owner_address": write_address(owner, False),
            "contract_address": write_address(contract, False),
            "data": data.hex(),
        }
        contracts = [{"type": "TriggerSmartContract", "parameter": {"value": value}}]
        return cls.from_json({"raw_data": {"contract": contracts, **raw}})

    @property
    def owner(self) -> bytes:
        return bytes(self.trigger.owner_address.removeprefix(PREFIX))

    @property
    def contract(self) -> bytes:
        return bytes(self.trigger.contract_address.removeprefix(PREFIX))

    @property
    def permission_id(self) -> int:
        return int(self.proto.raw_data.contract[0].Permission_id)

    def signer(self) -> bytes | None:
        """Who made the only signature, if there is exactly one and it is well formed."""
        if [len(each) for each in self.proto.signature] != [65]:
            return None
        signature = self.proto.signature[0]
        v = signature[64] - 27 if signature[64] >= 27 else signature[64]
        try:
            key = Signature(signature[:64] + bytes([v])).recover_public_key_from_msg_hash(self.id)
        except (BadSignature, ValidationError):
            return None
        return bytes(key.to_canonical_address())

    def to_json(self, visible: bool) -> Json:
        raw = self.proto.raw_data
        value = {
            "data": self.trigger.data.hex(),
            "owner_address": write_address(self.owner, visible),
            "contract_address": write_address(self.contract, visible),
            "call_value": self.trigger.call_value,
        }
        contract = {
            "parameter": {"value": value, "type_url": TYPE_URL},
            "type": "TriggerSmartContract",
            "Permission_id": self.permission_id,
        }
        return {
            "signature": [each.hex() for each in self.proto.signature],
            "txID": self.id.hex(),
            "raw_data": {
                "contract": [contract],
                "ref_block_bytes": raw.ref_block_bytes.hex(),
                "ref_block_hash": raw.ref_block_hash.hex(),
                "expiration": raw.expiration,
                "data": raw.data.hex(),
                "fee_limit": raw.fee_limit,
                "timestamp": raw.timestamp,
            },
            "raw_data_hex": raw.SerializeToString().hex(),
        }
