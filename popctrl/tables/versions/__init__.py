"""Tables whose counts are revised after they first appear.

A column that dates the versions (`as_of`), a reporting triangle (`triangles`) and a line list with dates of report all
become one `history.History`, in which each row stands from one version until another. Any version is then read as a
plain table.
"""
