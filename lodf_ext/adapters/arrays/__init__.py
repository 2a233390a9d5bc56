"""The adapter behind `from_arrays`, for a grid without a host. It is the smallest one, and a model for new ones."""
