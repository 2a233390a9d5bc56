"""Shows results to people: `pictures/` is `lx.plot`, `page/` is the HTML report, and `layout.py` places the buses."""
