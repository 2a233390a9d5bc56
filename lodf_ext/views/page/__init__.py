"""The HTML report: `contents.py` says what a result has to show, `payload.py` packs it, and the scripts draw it."""
