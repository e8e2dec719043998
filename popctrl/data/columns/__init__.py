"""From the columns of one table or several to the `series.Series` that the user asks for.

`specs` and `sources` check what the user says about the columns and about each table. `tables` reads the tables, keeps
the `joined_rows` that go with the main one, and computes each series with `formulas`. Then `shared_cells` sees that no
number counts twice, and `absent_rows` adds the zeros that a table leaves out.
"""
