"""MATPOWER's cases and contingency tables."""
