"""Where we are: the state and the parameters, as reports show them."""
