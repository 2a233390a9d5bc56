"""The search for actions that relieve overloads: trials of rank one, bounds on them, and a beam over the best."""
