"""python -m lodf_ext"""

from .cli.command import main

raise SystemExit(main())
