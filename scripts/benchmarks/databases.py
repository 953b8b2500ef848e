"""The populated databases that benchmarks start from. A large one can be kept for later runs."""

import hashlib
import os
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

from merchant.rules.calendar import HOUR
from merchant.storage.tables import metadata
from scripts.benchmarks import population
from scripts.benchmarks.figures import Sizes
from scripts.benchmarks.population import Story

# An older one would have reminders and renewals due, and the worker would be busy with them.
KEPT_FOR = 12 * HOUR


def create(path: Path, sizes: Sizes, count: int, stories: Sequence[Story], spread: int = 1) -> int:
    """As `population.populate` does. Returns the time that was then the present."""
    now = int(time.time())
    if not sizes.keep:
        population.populate(f"sqlite:///{path}", count, stories, now, spread, sizes.payments)
        return now
    tables = metadata.sorted_tables
    schema = [(each.c.keys(), sorted(str(i.name) for i in each.indexes)) for each in tables]
    recipe = count, [story.__name__ for story in stories], spread, sizes.payments, schema
    name = f"{count}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    for kept in sizes.keep.glob(f"{name}-*.db"):
        if now - (made_at := int(kept.stem.rpartition("-")[2])) < KEPT_FOR:
            shutil.copy(kept, path)
            os.sync()  # or the disk is still busy with the copy during the measure
            return made_at
        kept.unlink()
    population.populate(f"sqlite:///{path}", count, stories, now, spread, sizes.payments)
    sizes.keep.mkdir(parents=True, exist_ok=True)
    Path(shutil.copy(path, sizes.keep / f"{name}.draft")).rename(sizes.keep / f"{name}-{now}.db")
    return now
