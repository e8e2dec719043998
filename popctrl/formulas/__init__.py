"""The one formula language. Text is cut into `tokens`, the `parser` orders its `operations`, and `formula` runs them.

Python's own parser is of no use here: it takes `^` for exclusive or, and `lambda` and `in` for keywords.
"""
