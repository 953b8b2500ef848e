"""What deployed code reveals without an ABI."""

import re

# Where proxies keep their implementation's address: EIP-1967, then ZeppelinOS, then EIP-1822.
IMPLEMENTATION_SLOTS = (
    0x360894A13BA1A3210667C828492DB98DCA3E2076CC3735A920A3CA505D382BBC,
    0x7050C9E0F4CA769C69BD3A8EF740BC37934F8E2C036E5A723FD8EE048ED3F8C3,
    0xC5F16F0FCC639FA48A6947836D9850F504798523BF8C9A3A87D5876CF622BCF7,
)
BEACON_SLOT = 0xA3F0AD74E5423AEBFD80D3EF4346578335A9A72AEAEE59FF6CB3582B35133D50  # EIP-1967
_CLONE = re.compile(rb"\x36\x3d\x3d\x37\x3d\x3d\x3d\x36\x3d\x73(.{20})\x5a\xf4", re.DOTALL)
_PUSH1, _PUSH32, _DELEGATECALL = 0x60, 0x7F, 0xF4


def has_selector(code: bytes, selector: bytes) -> bool:
    # Compilers drop a constant's leading zeros, and Vyper may keep selectors in a table.
    return selector.lstrip(b"\0") in code


def clone_target(code: bytes) -> bytes | None:
    """The implementation behind an EIP-1167 minimal proxy."""
    match = _CLONE.match(code)
    return match[1] if match else None


def delegates(code: bytes) -> bool:
    """Whether the code can hand a call to another contract's code, as every proxy does."""
    position = 0
    while position < len(code):
        opcode = code[position]
        if opcode == _DELEGATECALL:
            return True
        position += 1 + (opcode - _PUSH1 + 1 if _PUSH1 <= opcode <= _PUSH32 else 0)
    return False
