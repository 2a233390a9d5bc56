"""The lodf-ext command: `command.py` runs it, and each subcommand has a file."""

from .command import main

__all__ = ["main"]
