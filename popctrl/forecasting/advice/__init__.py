"""Advice: the control to apply next, and what would follow from it. `advise.advise` is the entry point.

1. `filtered_estimates` runs an estimator over the records, unless they give the state exactly. `doubted_effects` says
   what that has taught of each control's effect, and `prediction_errors` tests whether the model follows the records.
2. `courses` runs the policy on from the last row. A course is one course of action with its trajectory: the advised
   one, doing nothing, keeping today's measures, or one of the user's dated `alternatives`. A model with `noise` follows
   that noise's mean here, and `limits_from_now` has the limits that count from within the records.
3. `projection` takes every course over the same ensemble, for its bands and its chance of passing a bound.
4. `hub` forecasts the coming reports in the table's own names and units, and `observed_series` holds the past ones.

`coming_times` dates the steps ahead, and `caveats` has the other warnings. `experiments.results` stores the advice
under the `names` here, and `reporting.advice` puts it into words.
"""
