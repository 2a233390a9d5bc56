"""The functions of `lx.plot`, a file each, and what they share. Matplotlib is imported only when one is called."""
