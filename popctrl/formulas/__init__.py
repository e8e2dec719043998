"""The one formula language.

`tokens` cuts the text into tokens, `parser` turns them into a program for a stack machine, whose instructions are in
`operations`, and `formula` checks the names and evaluates the program. Python's own parser is of no use here: it takes
`^` for exclusive or, and `lambda` and `in` for keywords.
"""
