"""Reading the chain: payers' funds, the check of each payment, and the forecast of fees."""
