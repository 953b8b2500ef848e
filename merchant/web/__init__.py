"""Pages for the operator and for the subscriber, rendered on the server and free of script."""
