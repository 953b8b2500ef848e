"""`python -m scripts.testnet_walk` is `paycycle-merchant testnet`."""

from merchant.cli.testnet import testnet as main

__all__ = ["main"]

if __name__ == "__main__":
    main()
