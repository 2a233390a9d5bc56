"""A grid without a host: the smallest adapter."""
