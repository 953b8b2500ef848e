"""Development programs. They are not installed."""
