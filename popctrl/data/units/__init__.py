"""The units of series: counts, shares, percentages or rates.

`inference` settles the unit of each series, with what `column_units` tells of its columns. `plausibility` warns if a
series seems mislabelled. `conversion` brings the series to the records' unit, by a population that may come from a
`population_table`. `observable_columns` has the rules for a column that holds no single state.
"""
