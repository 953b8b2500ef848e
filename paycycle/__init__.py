"""What the merchant service and the signer share."""
