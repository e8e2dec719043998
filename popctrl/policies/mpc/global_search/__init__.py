"""The global search of a plan, for the planner and the open-loop comparator. It needs no gradient.

`search.py` decides how much to search. `beam.py` builds plans decision by decision, with `partial_plans.py`,
and `neighbours.py` varies whole plans. Both draw their controls from `candidates.py`, and only propose: `merit.py`
judges every plan by the problem's own `outcome`. `warm_starts.py` varies a plan's first decisions, for the planner.

The search is a beam over states, and not an evolution of whole plans, because random changes never find a plan that
rides a ceiling for hundreds of steps.
"""
