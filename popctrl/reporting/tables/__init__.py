"""The tables and remarks that the terminal, the HTML report and a notebook all show.

`summary` is the entry point, and has the tables of a run, with its `verdict` in words and its policies' `sections`.
`fit`, `advice` and `backtest` have those of the other jobs. `cells` has the type `Table`, which `latex` also writes for
papers. `searches` and `stops` have words that several tables share.
"""
