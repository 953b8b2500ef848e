"""Reading payers' funds and a transaction's transfers for the merchant. It needs no key."""
