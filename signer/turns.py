"""The order in which a follower looks at its batches."""

import time
from collections.abc import Callable, Iterator, Sequence

from signer.alerts import Trouble
from signer.batches import Batch
from signer.chain import Step


class Turns:
    """Moves a batch whose look-up failed to the back of the queue.

    A failed look-up ends the round, since the node may be dead. Without this, one batch that no
    node can answer for would hold up all those behind it.
    """

    def __init__(self) -> None:
        self._failed_at: dict[str, float] = {}

    def take(
        self, batches: Sequence[Batch], look: Callable[[Batch], Iterator[Step]]
    ) -> Iterator[Step]:
        self._failed_at = {b.request_id: self._failed_at.get(b.request_id, 0) for b in batches}
        for batch in sorted(batches, key=lambda batch: self._failed_at[batch.request_id]):
            try:
                yield from look(batch)
            except Trouble:
                self._failed_at[batch.request_id] = time.monotonic()
                raise
