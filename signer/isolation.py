"""Finding the items that make a batch revert, in few simulations."""

import random
import re
from collections.abc import Callable, Sequence

from signer.batches import Item
from signer.reasons import blames_payer

SAMPLE = 6
_OF_THE_CALL = re.compile("paus|authori[sz]|forbidden|owner|operator|biller|role", re.IGNORECASE)

Simulate = Callable[[Sequence[Item]], str | None]  # the reason, or None if the call passes
Explain = Callable[[Item, str], str]


def refuses_all(items: Sequence[Item], reason: str, simulate: Simulate, explain: Explain) -> bool:
    """Whether the call fails whatever it carries, as with a paused contract or a wrong key."""
    of_nothing = simulate([])
    # A guard inside the contract's loop, or in the token, lets an empty batch through.
    if of_nothing is None and not (len(items) > SAMPLE and _OF_THE_CALL.search(reason)):
        return False
    if reason and of_nothing == reason:
        return True
    # The contract may only dislike empty batches. Chosen at random, so that the same few bad
    # items cannot hold up the rest run after run.
    sample = random.sample(items, min(SAMPLE, len(items)))
    return all(simulate([item]) == reason for item in sample) and not all(
        blames_payer(explain(item, reason)) for item in sample
    )


def culprits(items: Sequence[Item], simulate: Simulate) -> list[tuple[Item, str]]:
    """The items to leave out, each with the contract's reason.

    Every trial includes the items kept so far, so two that one wallet can pay for singly but not
    together are caught. One culprit costs about 2 log n calls, and n of them about n.
    """
    kept: list[Item] = []
    found: list[tuple[Item, str]] = []
    window = len(items)
    while (start := len(kept) + len(found)) < len(items):
        group = list(items[start : start + window])
        reason = simulate(kept + group)
        if reason is None:
            kept += group
            window *= 2
            continue
        while half := group[: len(group) // 2]:
            if (of_half := simulate(kept + half)) is None:
                kept += half
                group = group[len(half) :]
            else:
                group, reason = half, of_half
        found.append((group[0], reason))
        window = max(1, len(kept) // len(found))
    return found
