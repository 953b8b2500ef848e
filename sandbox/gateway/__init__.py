"""A local stand-in for Pay Protocol's gateway. Much of its wire format is assumed."""
