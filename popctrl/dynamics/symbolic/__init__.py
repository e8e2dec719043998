"""Models that users state in formulas: differential equations and compartments."""
