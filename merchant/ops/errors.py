class OpsError(Exception):
    """An operation was refused or failed. The message says why, and what to do."""
