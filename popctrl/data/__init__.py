"""Reading users' tables as `records.Records`, which hold a row of observations for each step of a model.

`reading.read_records` is the entry point, and takes these steps:

1. `columns` reads the tables, and computes each series that the user asks for.
2. `units` settles whether a series holds counts or shares.
3. `alignment` lays the model's steps over the tables' times, and puts each series onto them.
4. `read_summary` says what was read, and `table_columns` keeps the table's own names and units for forecasts.
5. `past_versions` puts each earlier version of a table on the steps and units of the newest, when it is asked for.

A fit, a replay, advice and a backtest then begin with `completeness`, which adds how much of each count is in.
`filling` has the types for that. `shared_reporting` warns them if one reporting share scales unlike counts.

A "level" is a prevalence: the number in a state at one time. "Arrivals" are an incidence: the number who entered a
state during a period.
"""
