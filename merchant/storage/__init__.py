"""The merchant's database: SQLite on one host, PostgreSQL on several."""
