"""Composes configs from overrides, and launches runs and sweeps. No other package imports Hydra."""
