"""Chance constraints (`limits.risk`), by constraint tightening: a plan aims under each ceiling by a back-off.

`replanning` chooses among three cases, by what is uncertain:

- `tightening`: an estimate that later reports will revise;
- `open_loop`: an estimate that no report will revise. If a control's effect is uncertain, the plan is made for a
  pessimistic part of the ensemble, the `design_point`. `sample_average` then improves the plan on the ensemble
  itself, within the `accepted_breaches`;
- `under_noise`: a model with noise. `backup` adds the risk that no later control can take back, and `noisy_paths` has
  the draws of both.
"""
