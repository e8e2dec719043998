# The whole state, at once.
