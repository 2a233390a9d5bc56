"""`remedies`: the call, its result, and its actions in the user's words."""
