"""Tuning a rule's parameters before a run, on the rule's own model and on draws of its own.

- `world`: the scenario in which a rule rehearses, which holds nothing that is hidden from a policy;
- `trials`: the closed-loop runs of many candidates on the same draws;
- `search`: the evolution strategy over those runs, and the validation of its result;
- `findings`: the warnings, tables and figure of a tuning;
- `rules`: finds the rules within a policy, and takes each through those steps.
"""
