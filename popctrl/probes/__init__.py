"""Cheap trials of the models and costs that users write. Every run makes them first, and so does `popctrl check`.

`subclasses` tells a user's code from popctrl's, and `isolation` calls it without leaving a trace. `function` holds the
trials of any f(x, u), and `components` makes those that a run relies on. `step_size` judges a finished trajectory.
"""
