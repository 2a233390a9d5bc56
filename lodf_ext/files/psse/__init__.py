"""PSS/E's networks and contingency files."""
