"""The types of the results in `summary.json`, by the kind of job. None of these modules imports torch.

A `run` holds the `totals` of each policy and comparator, and its `figure_hints`. `advice` adds to a run. A `fit` and a
`backtest` stand alone. `experiments.results` fills these types, and `reporting.tables` shows them.

The name of a field is its key in the file, so it never changes. A new field needs a default, which older files are read
with.
"""
