"""Brings a table of any shape to one row for each time, and one column for each series.

`reshape` pivots a long table, or transposes one that has dates as its columns. `sums` adds up the rows of one time.
`row_order` sorts the rows, and keeps the range that was asked for.
"""
