"""The public call `remedies`, its result, and what turns the core's findings into the user's words."""
