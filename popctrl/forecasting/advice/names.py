"""The names under which advice is stored, and by which its report finds the parts. This module imports nothing."""

ADVISED, KEEPING, DOING_NOTHING = "advised", "keeping_measures", "doing_nothing"  # the courses that advice always has
SO_FAR = "so_far"  # in bands.csv, the filtered estimates stand as a course of this name
REPRODUCTION = "reproduction number"  # it stands among the estimated parameters

# How those sentences of a summary's `assumed` begin, that have a place of their own on the first screen.
BUDGET_SPENT = "The record has spent"
NOT_ACTED = "Today's measures are new"
