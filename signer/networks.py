"""The public networks that the signer knows by their `network_id`, and their habits."""

from typing import NamedTuple

MULTICALL3 = "0xcA11bde05977b3631167028862bE2a173976CA11"


class Network(NamedTuple):
    name: str
    coin: str
    public: bool = True
    # Whether it makes blocks when nobody sends anything, so that an old head means a stale node.
    steady: bool = True
    min_tip_gwei: int = 0
    l1_gas: bool = False  # Arbitrum takes the cost of posting to Ethereum out of the gas limit
    l1_fee: bool = False  # the OP stack charges it on top of the gas
    multicall: str | None = MULTICALL3  # where it would be; the reader looks for its code


_KNOWN = {
    ("evm", 1): Network("Ethereum", "ETH"),
    ("evm", 11155111): Network("Sepolia", "ETH"),
    ("evm", 17000): Network("Holesky", "ETH"),
    ("evm", 560048): Network("Hoodi", "ETH"),
    ("evm", 56): Network("BSC", "BNB"),
    ("evm", 97): Network("BSC testnet", "tBNB"),
    ("evm", 137): Network("Polygon", "POL", min_tip_gwei=25),
    ("evm", 80002): Network("Polygon Amoy", "POL", min_tip_gwei=25),
    ("evm", 42161): Network("Arbitrum One", "ETH", steady=False, l1_gas=True),
    ("evm", 421614): Network("Arbitrum Sepolia", "ETH", steady=False, l1_gas=True),
    ("evm", 8453): Network("Base", "ETH", l1_fee=True),
    ("evm", 84532): Network("Base Sepolia", "ETH", l1_fee=True),
    ("evm", 10): Network("Optimism", "ETH", l1_fee=True),
    ("evm", 11155420): Network("Optimism Sepolia", "ETH", l1_fee=True),
    ("tvm", 0x2B6653DC): Network("TRON", "TRX", multicall="TEazPvZwDjDtFeJupyo7QunvnrnUjPH8ED"),
    ("tvm", 0xCD8690DC): Network("TRON Nile", "TRX", multicall=None),
    ("tvm", 0x94A9059E): Network("TRON Shasta", "TRX", multicall=None),
}


def look_up(family: str, network_id: int) -> Network:
    if known := _KNOWN.get((family, network_id)):
        return known
    if family == "tvm":
        return Network(f"TRON network {network_id:#x}", "TRX", public=False, multicall=None)
    return Network(f"EVM network {network_id}", "ETH", public=False, steady=False)


def describe(family: str, network_id: int) -> str:
    """The number as the configuration gives it, with the name if it has one."""
    network = look_up(family, network_id)
    return f"{network_id} ({network.name})" if network.public else str(network_id)
