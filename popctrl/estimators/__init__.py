"""State estimation: the state and the parameters of a model, inferred from its reports."""
