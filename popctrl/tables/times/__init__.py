"""The times of a table's rows.

`time_columns` finds the columns that hold the time, and `timeline` parses them, with `dates` and `zones`. `periods`
then says what stretch of time each row covers.
"""
