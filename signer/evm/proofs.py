"""Evidence that holds even when each call is answered by a different node.

A null receipt and a nonce count may come from nodes at different heights or on different forks,
so they only say where to look. The evidence is a block's contents and the hashes built on it.
"""

from signer.batches import BlockRef
from signer.evm.node import Header, Mined, Node

USUAL_CONFIRMATIONS = 12
FINALIZED_TRIES = 3  # before a chain is first taken to have no such block
SCAN_PER_ROUND = 50
SCAN_BEFORE_SIGNING = 128


class Finality:
    """Which blocks are final: those under enough others, or those that the node calls finalized."""

    def __init__(self, node: Node, confirmations: int | None) -> None:
        self._node = node
        self._confirmations = confirmations
        self._headers: dict[int, Header | None] = {}
        self._has_finalized: bool | None = None
        self.height = self._top = -1  # `height` is that of the newest final block

    def look(self) -> Header:
        """Begins a round, and returns the head."""
        head = self._node.head()
        finalized = None if self._confirmations else self._finalized()
        self._headers |= {each.number: each for each in (head, finalized) if each}
        if finalized:
            self._has_finalized = True
            self.height = self._top = min(finalized.number, head.number)
        elif self._has_finalized:
            self._node.endpoints.rotate()  # one failed answer must not lower the bar
        else:
            self.height, self._top = head.number - self._run + 1, head.number
        return head

    def _finalized(self) -> Header | None:
        for turn in range(FINALIZED_TRIES if self._has_finalized is None else 1):
            if found := self._node.finalized(turn):
                return found
        self._has_finalized = bool(self._has_finalized)
        return None

    def forget(self) -> None:
        """Ends a round. One that is cut short keeps its headers, so that the next gets further."""
        self._headers.clear()

    def is_deep(self, number: int) -> bool:
        return number <= self.height

    def is_final(self, block: BlockRef) -> bool:
        """Whether that block is deep enough, and canonical under an unbroken run of others."""
        if not self.is_deep(block.number):
            return False
        below = self._header(block.number)
        if below is None or below.hash != block.hash:
            return False
        for height in range(block.number + 1, min(block.number + self._run, self._top + 1)):
            above = self._header(height)
            if above is None or above.parent != below.hash:
                return False
            below = above
        return True

    @property
    def _run(self) -> int:
        return self._confirmations or USUAL_CONFIRMATIONS

    def _header(self, number: int) -> Header | None:
        if number not in self._headers:
            self._headers[number] = self._node.header(number)
        return self._headers[number]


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
            count = self._node.count_at(address, probe)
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
