"""The online loop, and the scenario that it plays."""
