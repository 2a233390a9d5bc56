"""Turns the core's arrays into what the user reads: tables, names, verdicts, caveats, summaries and progress bars."""
