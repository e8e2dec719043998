"""Models of how a population moves, with their parameters and schedules. Begin with `base`.

- `models/` and `symbolic/`: the built-in models, and the models that users state in formulas;
- `parameters`, `schedules` and `noise/`: a model's numbers, as they are, by a known schedule, and drawn at each step;
- `observables`: named functions of the state;
- `idle`: the notes on a control that is only guessed to mean no intervention;
- `routes`: a model's flows in matrix form;
- `strengths` and `dial_sizes`: a factor on a control's effect, and the size of a dial that lacks a bound;
- `non_negative`, `count_states` and `signs`: the states that are declared to be counts, those that look like counts,
  and the warnings about both. Off the simplex every shock goes through `non_negative`, so that runs, planners and
  comparators meet the same floor;
- `fitted`: what follows from a model having been fitted.
"""
