"""The daemon that holds the wallet keys and broadcasts billing transactions."""
