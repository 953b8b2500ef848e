"""One subscription through a test gateway, a step at a time, with no database."""
