"""Rules: policies that are written down as a formula for each control.

- `formulas`: the formulas, as a pure function of the rule's parameters and of what it reads;
- `newest_reports`: the reports that a rule remembers;
- `policy`: `Rule`, which gives that function a memory, keeps the hard limits, and declares `runs_in_blocks`;
- `ranges`, `tuned`: what `simulation/tuning` searches, and what it hands back;
- `words`: what the results say of a rule.
"""
