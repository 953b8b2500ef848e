"""What an operator does by hand. The commands in `merchant.cli` only parse and print."""
