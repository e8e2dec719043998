"""The guard, which combines policies as experts."""
