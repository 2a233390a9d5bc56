"""A user's arguments to arrays: labels, contingencies, monitors, ratings, snapshots and the model."""
