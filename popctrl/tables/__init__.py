"""The one reader of users' tables, whether they hold counts, shocks, inputs or matrices.

A `layout` holds the user's settings for one table. `reader.read_table` takes the file through these stages:

1. `formats` splits it into rows of cells, and `header` finds the header, which makes a `table.Table`.
2. `filters` keeps the rows that `data.where` asks for, by their `labels`.
3. `times` finds the columns that hold the time, and parses them.
4. `shapes` makes one row for each time, in order. `sorting` runs its pivot, its sums and its sort. If rows
   still share a time, `label_hints` suggests the setting that is missing.

Every cell keeps its place in the file, for messages. It also keeps the value that a typed file stores (`cells`), so
only text is parsed (`numerals`).

A table with `versions` goes through `sorting` once for each version that is asked for. `line_lists` counts a table that
has a row for each case. `matrices`, `groups` and `lookup` read tables that have no time.
`durations` has the lengths of time and the calendar of a model's steps, which other packages use too.
"""
