"""Evidence that holds even when each call is answered by a different node.

A null receipt and a nonce count may come from nodes at different heights or on different forks,
so they only say where to look. The evidence is a block's contents and the hashes built on it.
"""

from signer.evm.node import Header, Mined, Node

SCAN_PER_ROUND = 50
SCAN_BEFORE_SIGNING = 128


class Proofs:
    def __init__(self, node: Node, sender: bytes, confirmations: int) -> None:
        self._node = node
        self._sender = sender
        self._confirmations = confirmations
        self._scanned_to: dict[int, int] = {}

    def is_final(self, number: int, block_hash: str, head: Header) -> bool:
        """Whether that block is canonical, under an unbroken run of enough others."""
        top = number + self._confirmations - 1
        if top > head.number:
            return False
        below = self._node.header(number)
        if below is None or below.hash != block_hash:
            return False
        for height in range(number + 1, top + 1):
            above = self._node.header(height)
            if above is None or above.parent != below.hash:
                return False
            below = above
        return True

    def spender_of(self, nonce: int, signed_at: int, head: Header) -> tuple[Header, Mined] | None:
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
