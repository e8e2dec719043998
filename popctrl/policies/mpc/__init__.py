"""Model predictive control: the planner, its forecast, its optimal control problem and its solver."""
