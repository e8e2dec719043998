"""Dynamic programming on a grid. Its parts, from the problem to the policy:

- `specification` and `requirements`: what it is told, and what it refuses;
- `coordinates`: the state as a point of a box, with the budget left and the peaks so far;
- `transitions` and `population`: the outcomes of one step, from laws alone. These are the nodes of the noise, a
  disturbance's `shock_law`, and the binomials of a finite population;
- `problem`: a run as stages between decisions, with their costs and limits;
- `control_grid`: the controls that are tried;
- `solution`: the stages as sparse matrices on a grid (`solvers/grid.py`), which `solvers/backward_induction.py` solves.
  Stages with the same inputs share one matrix. At a decision, the same stage is computed from the real state, with the
  stored cost to go behind it;
- `sizing` and `refinement`: how many nodes there are, and where trial runs under smaller solutions place them. Sizing
  counts work and never reads a clock, so a resumed run solves again to the same result, and a checkpoint holds no
  table;
- `prediction` and `monte_carlo`: the predicted cost, and its check by runs with true draws in the place of the nodes;
- `report`: the section of the report, with the policy as a map of the states;
- `policy`: the policy itself.
"""
