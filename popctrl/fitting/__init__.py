"""Estimating a model's parameters from records."""
