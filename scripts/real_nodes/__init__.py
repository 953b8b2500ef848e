"""Billing through real go-ethereum and java-tron nodes. See docs/real-nodes.md."""
