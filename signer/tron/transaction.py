"""Building and signing a TRON call on this host, so that a node has no say in what is signed.

tronpy's own builder signs whatever ID the node returns, and its offline one leaves the permission
out of the ID. Only its protobuf classes are used.
"""

import hashlib
from typing import NamedTuple

from tronpy.proto import tron_pb2

from signer.addresses import TRON_PREFIX
from signer.keys import Key

TYPE_URL = "type.googleapis.com/protocol.TriggerSmartContract"


class Call(NamedTuple):
    owner: bytes
    contract: bytes
    data: bytes
    permission_id: int
    ref_block_id: bytes
    timestamp: int  # milliseconds, like `expiration`
    expiration: int
    fee_limit: int

    def raw_data(self) -> bytes:
        trigger = tron_pb2.TriggerSmartContract(
            owner_address=TRON_PREFIX + self.owner,
            contract_address=TRON_PREFIX + self.contract,
            data=self.data,
        )
        raw = tron_pb2.Transaction.raw(
            ref_block_bytes=self.ref_block_id[6:8],  # an ID starts with the block's number
            ref_block_hash=self.ref_block_id[8:16],
            expiration=self.expiration,
            timestamp=self.timestamp,
            fee_limit=self.fee_limit,
        )
        raw.contract.add(
            type="TriggerSmartContract",
            parameter={"type_url": TYPE_URL, "value": trigger.SerializeToString()},
            Permission_id=self.permission_id,
        )
        return bytes(raw.SerializeToString())

    def id(self) -> bytes:
        return hashlib.sha256(self.raw_data()).digest()

    def signed(self, key: Key) -> bytes:
        """The whole transaction, as `broadcasthex` takes it."""
        transaction = tron_pb2.Transaction(
            raw_data=tron_pb2.Transaction.raw.FromString(self.raw_data()),
            signature=[key.sign(self.id()).packed()],
        )
        return bytes(transaction.SerializeToString())
