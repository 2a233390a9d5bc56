"""Linear programs that grow by variables and rows. Nothing here knows about grids."""
