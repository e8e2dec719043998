"""Optimisation over constrained sets."""
