"""Networks, lists and tables, in and out."""
