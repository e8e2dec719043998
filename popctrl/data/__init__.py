"""Reading users' tables as `Records`: a row of observations for each step of a model."""
