"""Call encoding, log decoding and the reference contracts."""
