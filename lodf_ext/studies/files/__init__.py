"""Users' files: lists that are read, and tables that are written."""
