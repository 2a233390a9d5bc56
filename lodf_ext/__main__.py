"""Runs the lodf-ext command when it is started as `python -m lodf_ext`."""

from .cli.command import main

raise SystemExit(main())
