"""Time alignment: putting each series on the model's steps.

`time_grid` chooses the step, and lays the steps over the main table's times. `incidence` turns new and cumulative cases
into counts for periods, and handles downward corrections. `aligned_series` puts levels and such counts on the steps,
and `controls` and `shock_strengths` do so for what acted from one row to the next.
"""
