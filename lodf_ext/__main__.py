"""python -m lodf_ext"""

from .cli import main

raise SystemExit(main())
