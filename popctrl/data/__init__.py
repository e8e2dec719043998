"""From a user's table of counts to a model, a replay and advice."""
