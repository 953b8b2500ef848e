"""Where the testnet walk was first published."""
