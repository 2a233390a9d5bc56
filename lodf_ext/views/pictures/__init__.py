"""What `lx.plot` draws, with matplotlib."""
