"""The merchant service: API, callbacks, worker and pages. It never holds a wallet key."""
