"""Calling a chain's nodes: pacing, failover, and noticing one that has fallen behind."""
