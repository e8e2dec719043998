"""The table, the figures and the report that compare the jobs of a sweep."""
