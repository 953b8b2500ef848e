"""Evidence that holds even when each call is answered by a different node.

A null receipt and a nonce count may come from nodes at different heights or on different forks,
so they only say where to look. The evidence is a block's contents and the hashes built on it.
"""

from functools import cache

from signer.evm.node import Header, Mined, Node

SCAN_PER_ROUND = 50
SCAN_BEFORE_SIGNING = 128


class View:
    """The chain during one round. Batches share its headers, which are each read once."""

    def __init__(self, node: Node, confirmations: int) -> None:
        self.head = head = node.head()
        self._header = cache(lambda number: head if number == head.number else node.header(number))
        self._confirmations = confirmations
        # The lowest nonce found in a block that is not deep enough. Later ones are no deeper.
        self.shallow_nonce: int | None = None

    def is_deep(self, number: int) -> bool:
        return number + self._confirmations - 1 <= self.head.number

    def is_final(self, number: int, block_hash: str) -> bool:
        """Whether that block is canonical, under an unbroken run of enough others."""
        if not self.is_deep(number):
            return False
        below = self._header(number)
        if below is None or below.hash != block_hash:
            return False
        for height in range(number + 1, number + self._confirmations):
            above = self._header(height)
            if above is None or above.parent != below.hash:
                return False
            below = above
        return True


class Spenders:
    def __init__(self, node: Node, sender: bytes) -> None:
        self._node = node
        self._sender = sender
        self._scanned_to: dict[int, int] = {}

    def of(self, nonce: int, signed_at: int, head: Header) -> tuple[Header, Mined] | None:
        """The transaction that used `nonce`, and its block. `signed_at` is a block number."""
        likely = self._search(nonce, head.number)
        if likely is not None:
            return self._look_in(likely, nonce)
        # Without old state the blocks have to be read in turn, a few each round.
        first = max(0, signed_at - SCAN_BEFORE_SIGNING)
        start = self._scanned_to.pop(nonce, first)
        end = min(start + SCAN_PER_ROUND, head.number + 1)
        for number in range(start, end):
            if found := self._look_in(number, nonce):
                self._scanned_to[nonce] = number
                return found
        if end <= head.number:
            self._scanned_to[nonce] = end
        return None

    def _search(self, nonce: int, head: int) -> int | None:
        """The first block whose count is past `nonce`, reaching back no further than needed."""
        address = "0x" + self._sender.hex()
        unused, used, stride = -1, head, 1
        while used - unused > 1:
            probe = max(used - stride, (unused + used) // 2)
            count = self._node.nonce_at(address, probe)
            if count is None:
                return None
            if count > nonce:
                used, stride = probe, stride * 2
            else:
                unused = probe
        return used

    def _look_in(self, number: int, nonce: int) -> tuple[Header, Mined] | None:
        if block := self._node.block(number):
            for transaction in block[1]:
                if (transaction.sender, transaction.nonce) == (self._sender, nonce):
                    return block[0], transaction
        return None
