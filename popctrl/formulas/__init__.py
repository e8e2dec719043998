"""The one formula language.

`tokens` cuts the text into tokens, `parser` turns them into a program for a stack machine, whose instructions are in
`operations`, `evaluation` runs it, and `formula` checks the names. Python's own parser is of no use here: it takes
`^` for exclusive or, and `lambda` and `in` for keywords.
"""
