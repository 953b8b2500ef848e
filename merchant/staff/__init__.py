"""The merchant's own people and programs: their accounts and keys, and what each may do."""
