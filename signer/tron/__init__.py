"""TRON, through java-tron's HTTP API."""
