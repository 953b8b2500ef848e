"""The `/v1` API: thin routes over the rules."""
