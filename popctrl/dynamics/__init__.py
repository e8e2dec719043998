"""Models of how a population moves, with their parameters and schedules."""
