"""Models of how a population moves, one to a file."""
