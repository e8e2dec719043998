"""Hydra and the verbs."""
