"""Labels in, DataFrames out."""
