"""Line lists, which have a row for each case.

`columns` finds the column that dates a case, and the rows that each series counts. `counting` counts them for each
time, which gives an ordinary table. A day without a row had no cases, but only up to the list's `last_day`. That is
found with the test of `reporting_gaps`, so that one mistyped date does not add weeks of zeros.
"""
