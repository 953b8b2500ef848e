"""The durable record of everything signed. Nothing is broadcast before it is on disk here."""

from signer.journal.records import Fees, Journal, Scope
from signer.journal.store import sole_signer

__all__ = ["Fees", "Journal", "Scope", "sole_signer"]
