"""The online learners: each takes one step on a parameter after each loss."""
