"""Selling with a link: the public checkout, and the lasting link for one customer."""
