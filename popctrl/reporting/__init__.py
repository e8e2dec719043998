"""The run folder and all that is shown from it."""
