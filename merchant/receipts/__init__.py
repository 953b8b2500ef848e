"""Numbered receipts for payments, and the links at which payers read them."""
