"""One file or folder per public call, and nothing else."""
