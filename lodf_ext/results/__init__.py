"""Arrays back to the user's words: what the studies' tables, summaries and progress bars share."""
