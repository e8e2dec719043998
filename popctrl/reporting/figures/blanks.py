"""Makes empty figures. Unpickling one takes a quarter of the time of building its panels and their ticks."""

import pickle
from functools import lru_cache

import matplotlib
from matplotlib.figure import Figure

_USUAL_TICKS = 9  # matplotlib makes more if an axis needs them, and draws only those that it needs
Inches = tuple[float, float]


def blank_figure(size: Inches, rows: int, columns: int, panels: int) -> Figure:
    """Return a new figure in the present style, whose first `panels` cells of the grid hold empty axes."""
    # Reading the key `backend` would load pyplot.
    style = repr([matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"])
    return pickle.loads(_pickled(size, rows, columns, panels, style))


def build_figure(size: Inches, rows: int, columns: int, panels: int) -> Figure:
    figure = Figure(size, dpi=110, layout="constrained")
    for k in range(panels):
        figure.add_subplot(rows, columns, k + 1)
    return figure


@lru_cache(maxsize=16)
def _pickled(size: Inches, rows: int, columns: int, panels: int, style: str) -> bytes:
    """Return a pickled blank figure. `style` only tells apart the entries of the cache."""
    figure = build_figure(size, rows, columns, panels)
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_major_ticks(_USUAL_TICKS)
    return pickle.dumps(figure)
