"""The times of a table's rows.

`time_columns` finds the columns that hold the time. `parsing` reads them as a `timeline`, with `dates` and `zones`.
`periods` then says what stretch of time each row covers.
"""
