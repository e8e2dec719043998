"""The one reader of users' tables, whether they hold counts, shocks, inputs or matrices.

A file passes through these stages, which `reader.read_table` calls in turn:

1. `grid` splits it into rows of text, and `reader` finds the header, which makes a `table.Table`.
2. `filters` keeps the rows that `data.where` asks for.
3. `reshape` turns a long table, or one with dates as its columns, into one row for each time.
4. `time_columns` finds the columns that hold the time, `timeline` parses them, and `row_order` sorts the rows.

`periods` then says what stretch of time each row covers. `matrices` and `groups` read tables that have no time.
"""
