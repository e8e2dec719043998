"""Batched solvers of constrained problems, for the planner and the comparators."""
