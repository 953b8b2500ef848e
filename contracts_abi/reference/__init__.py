"""The reference contracts: test fixtures, not the vendor's contract.

`scripts/compile-contracts` builds `compiled/` from the Vyper files beside this one.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

Name = Literal["Billing", "Token", "QuietToken", "Multicall"]

SOURCES = Path(__file__).parent
COMPILED = SOURCES / "compiled"
CHARGE = "charge(uint256[],bytes32[])"
# In the order of the numbers that Billing's constructor takes.
MODES = ("guarded", "unguarded", "all-or-nothing")


@dataclass(frozen=True)
class Contract:
    abi_path: Path
    abi: list[dict[str, Any]]
    bytecode: bytes


def load(name: Name) -> Contract:
    abi_path = COMPILED / f"{name}.abi.json"
    bytecode = bytes.fromhex((COMPILED / f"{name}.hex").read_text())
    return Contract(abi_path, json.loads(abi_path.read_text()), bytecode)
