"""A local gateway and local chains, for trying Paycycle. Not the real gateway or real nodes."""
