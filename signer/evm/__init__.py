"""Ethereum and the chains that follow its JSON-RPC."""
