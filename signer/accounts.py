"""eth-account, without the harm that importing it does."""

import sys

from eth_account import Account

__all__ = ["Account"]

# Its dependency py_ecc raises the limit to 100,000. Deeply nested JSON, from a caller or a node,
# would then overflow the C stack and kill the process, instead of raising RecursionError.
sys.setrecursionlimit(min(sys.getrecursionlimit(), 3000))
