"""The Pay Protocol client. The vendor's names and values stop here."""
