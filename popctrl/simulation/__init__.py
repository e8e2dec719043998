"""The online loop, and the scenario that it plays. Begin with `loop`.

- `scenario`: everything about a run but its policy, drawn once. `noise` gives it the noisy parameters' values,
  `individuals` the steps of a finite population, and `edits` a way to notice later edits of its parts;
- `episode`: the plant's side of a run. `stops` parks each replicate that has stopped while the others go on, and
  `consistency` checks a finished run against plain torch;
- `view`: what a policy is shown of each step, with the reports that `reporter` draws;
- `loop`: the one online loop. It rounds controls by `rounded_decisions`, and calls the `observers`;
- `trajectory`: the record of a run, to which `observables` adds the values of the model's observables;
- `copies` and `rollouts`: a scenario with other replicates, and the states under given controls, for searches;
- `blocks/`: many steps in one call of compiled code;
- `checks/`: what is refused or warned of, before and after a run;
- `tuning/`: the search for a rule's parameters before its run.
"""
