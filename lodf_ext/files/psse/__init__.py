"""Reading PSS/E's networks (`raw.py`) and contingency files (`con.py`)."""
