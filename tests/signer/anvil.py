"""Steering anvil, and rules for the proxy in front of it."""

from eth_account import Account
from eth_account.typed_transactions import TypedTransaction
from eth_utils import keccak
from hexbytes import HexBytes

from tests.signer.rig import GWEI

SEND = "eth_sendRawTransaction"
RECEIPT = "eth_getTransactionReceipt"
COUNT = "eth_getTransactionCount"
BLOCK = "eth_getBlockByNumber"


def fields(raw):
    return TypedTransaction.from_bytes(HexBytes(raw)).as_dict()


def hash_of(raw):
    return "0x" + keccak(raw).hex()


def null(call):
    return call.result(None)


def swallow(call):
    """A node that takes a transaction and loses it."""
    return call.result(hash_of(bytes.fromhex(call.params[0][2:])))


def edit_blocks(rig, **changes):
    def rule(call):
        block = call.forward()["result"]
        return call.result(block and {k: v for k, v in (block | changes).items() if v is not None})

    rig.proxy.rules[BLOCK] = rule


def pending_count(rig, rule):
    """Apply `rule` to the count of pending transactions alone."""
    rig.proxy.rules[COUNT] = lambda c: rule(c) if c.params[1] == "pending" else c.forward()


def sent_fields(call):
    return fields(bytes.fromhex(call.params[0][2:]))


def deploy(rig, code, first=""):
    """A contract with this code, in hex. Its constructor begins with `first`."""
    size, start = len(code) // 2, len(first) // 2 + 9
    return_the_rest = f"60{size:02x}8060{start:02x}5f395ff3"
    return rig.chain.deploy(bytes.fromhex(first + return_the_rest + code))


def mine(rig, blocks=1):
    for _ in range(blocks):
        rig.chain.rpc("evm_mine")


def stop_mining(rig):
    rig.chain.rpc("evm_setAutomine", False)


def set_base_fee(rig, wei):
    rig.chain.rpc("anvil_setNextBlockBaseFeePerGas", hex(wei))
    mine(rig)


def send_with_our_key(rig, nonce, to=None, data=b"", price=50 * GWEI):
    transaction = {
        "chainId": rig.chain.network_id,
        "nonce": nonce,
        "to": to or rig.biller.address,
        "data": data,
        "gas": 500_000,
        "gasPrice": price,
    }
    raw = Account.sign_transaction(transaction, rig.biller.key).raw_transaction
    return rig.chain.rpc(SEND, raw.to_0x_hex())
