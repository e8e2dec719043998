"""Runs a policy through a suite of problems, and ranks it beside popctrl's own.

`suite.yaml` lists the problems. `request.py` reads the command's overrides, and `planning.py` makes the jobs of a sweep
from both. `scores.py` reads the finished jobs, and `report.py` writes the tables and the figure.
"""
