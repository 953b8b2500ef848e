"""Counting the days gone by in advance, so that the overview stays quick as history grows."""

from merchant.context import Context
from merchant.jobs.turn import Turn
from merchant.storage import controls, tallies


def tally(context: Context, turn: Turn) -> None:
    for rows in tallies.ALL:
        with context.database.read() as tx:
            taken = tallies.take(tx, rows, context.clock.now(), turn.checkpoint)
        if taken:
            with context.database.write() as tx:
                controls.put(tx, rows.control, taken)
