"""The lodf-ext command.

`command.py` parses the command line, runs a subcommand and writes its output. Each subcommand has a file that declares
its flags and passes them to a public function. What they share is in `subcommand.py` and `shared_flags.py`.
"""

from .command import main

__all__ = ["main"]
