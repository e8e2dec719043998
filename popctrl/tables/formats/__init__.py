"""The formats of files. Each is read as the same grid of cells, row by row.

`grid` is the entry point, and splits text files itself. `workbooks` reads xlsx, and `frames` reads Parquet files and
data frames.
"""
