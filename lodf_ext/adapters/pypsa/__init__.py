"""The PyPSA adapter."""
