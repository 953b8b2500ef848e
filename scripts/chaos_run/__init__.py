"""`scripts/chaos`: billing under injected faults, and an audit of what came of it."""
