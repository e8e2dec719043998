"""Converts what a job has computed into what its folder stores: a summary, CSV files and figures.

There is a module for each kind of job, as in `storage.results`, which has the types that they fill. `figure_hints` adds
to a run what its figures need, and `advice_context` adds to advice what its first screen needs.

A summary holds numbers, and `reporting` puts them into words, so that an old folder gets today's report too. Of advice,
only the fields `assumed` and `forecasts` are stored as sentences.
"""
