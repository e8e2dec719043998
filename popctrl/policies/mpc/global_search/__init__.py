"""The global search of a plan, for the planner and the open-loop comparator. It needs no gradient.

`search.py` decides how much to search. `beam.py` builds plans decision by decision, with `partial_plans.py`,
and `neighbours.py` varies whole plans. Both draw their controls from `candidates.py`, and only propose: `merit.py`
judges every plan by the problem's own `outcome`. `openings.py` varies a warm start's first decisions, for the planner.
"""
