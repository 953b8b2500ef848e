"""Telling people when an alert opens and when it clears, through apprise."""
