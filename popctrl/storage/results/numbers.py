"""The kinds of number that the results of every job share."""

Measure = float | None  # a result that may be missing. JSON has no infinity or NaN: they become null
Bands = list[float]  # the quantiles 0.025, 0.25, 0.5, 0.75 and 0.975
