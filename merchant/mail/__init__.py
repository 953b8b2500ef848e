"""Mail to payers: what each message says, and how it reaches the mail server."""
