"""Reading users' tables as `Records`, which hold a row of observations for each step of a model.

`reading.read_records` is the entry point, and takes these steps:

1. `column_spec` and `sources` check what the user says about the columns and the tables.
2. `series` reads the tables, and computes each series with `column_formulas`. `shared_cells` sees that no number
   counts twice, and `absent_rows` adds the zeros that a table leaves out.
3. `time_grid` chooses the model's step, and lays the steps over the tables' times.
4. `units` settles whether a series holds counts or shares, with what `column_units` tells of each column.
   `plausibility` warns if it seems mislabelled.
5. `incidence` turns new and cumulative cases into counts for periods, and handles downward corrections.
6. `time_alignment` and `controls` put each series onto the steps, and `read_summary` says what was read.
7. `past_versions` makes the records of a table's earlier versions, on the same steps.

Then `completeness` may add how much of each count is in (`filling`), as it is given or as `revisions` learns it.

A "level" is a prevalence: the number in a state at one time. "Arrivals" are an incidence: the number who entered a
state during a period.
"""
