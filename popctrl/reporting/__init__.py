"""Shows results as an HTML page, in the terminal and in TensorBoard."""
