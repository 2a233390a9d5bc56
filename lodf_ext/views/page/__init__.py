"""The HTML report, which `lx.report` in `report.py` writes.

`contents.py` decides what a result has to show, and `payload.py` packs its tables and the grid as JSON. The template
`page.html` holds that JSON and the scripts that draw it in the browser: `tables.js`, and the three of the map.
"""
