"""Dynamic programming on a grid. Its parts, from the problem to the policy:

- `statement` and `requirements`: what it is told, and what it refuses;
- `coordinates`: the state as a point of a box, with the budget left and the peaks so far;
- `chance` and `population`: the outcomes of one step, under noise, shocks and a finite population;
- `problem`: the stages of a run, with their costs and limits;
- `control_grid`: the controls that are tried;
- `solution`: backward induction on one grid, and the decision at any state;
- `sizing` and `refinement`: how many nodes there are, and where;
- `simulated` and `prediction`: the predicted cost, and the checks of it;
- `maps`: the section of the report;
- `policy`: the policy itself.
"""
