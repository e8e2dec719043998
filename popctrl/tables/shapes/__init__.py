"""Brings a table of any shape to one row for each time, and one column for each series.

`pivot` reshapes a long table, and `transpose` one that has dates as its columns. `sums` adds up the rows of one time.
`row_order` sorts the rows, and keeps the range that was asked for.
"""
