"""The one reader of users' tables, whether they hold counts, shocks, inputs or matrices.

A file passes through these stages, which `reader.read_table` calls in turn:

1. `grid` splits it into rows of cells, and `header` finds the header, which makes a `table.Table`. The cells of
   `workbooks` and `frames` keep their stored values, as `cells` describes, so that only text is parsed.
2. `filters` keeps the rows that `data.where` asks for.
3. `reshape` turns a long table, or one with dates as its columns, into one row for each time.
4. `time_columns` finds the columns that hold the time, `timeline` parses them with `dates` and `zones`, `sums` adds up
   the rows of one time, and `row_order` sorts the rows.

`sorting` runs the pivot and stage 4. A table with versions goes through them once for each version that is asked for.
`history` holds those versions, which come from a column of dates, from `triangles`, or from `line_lists`.

`periods` then says what stretch of time each row covers. `matrices`, `groups` and `lookup` read tables that have
no time.
"""
