"""A figure that begins as a copy and keeps its measurements is the figure that matplotlib draws by itself."""

import matplotlib
import pytest
from matplotlib.axis import Axis
from support import played

from popctrl.reporting.figures import plotting
from popctrl.reporting.figures.blanks import build_figure
from popctrl.reporting.figures.run import run_figures


def draw_plainly(monkeypatch):
    monkeypatch.setattr(plotting, "measure_once", lambda figure: None)
    monkeypatch.setattr(plotting, "blank_figure", build_figure)


def awkward(axes):
    """Draw panels whose ticks change as the layout moves them: long labels, a logarithm, an offset and an aspect."""
    wide, logarithmic, square = axes
    wide.plot([0, 1e7], [0, 3e9], label="a long name " * 4)
    wide.set(title="above the offset, " * 3, xlabel="two\nlines")
    logarithmic.plot([1, 20], [1, 1e4], label="another")
    logarithmic.set_yscale("log")
    logarithmic.set_xticks([1, 20], ["a label that hangs far out", "b"], rotation=30, ha="right")
    square.plot([0, 1], [0, 3])
    square.set(aspect="equal", ylabel="y")


def test_awkward_panels_keep_their_pixels_and_are_measured_less(monkeypatch):
    calls, plain = [], Axis._update_ticks
    monkeypatch.setattr(Axis, "_update_ticks", lambda axis: calls.append(None) or plain(axis))
    fast, few = plotting.render(awkward, 3), len(calls)
    draw_plainly(monkeypatch)
    assert plotting.render(awkward, 3) == fast
    assert len(calls) - few > 2 * few


@pytest.mark.slow
@pytest.mark.parametrize("line", ["replicates=3 disturbance=uniform", "experiment=rps", "experiment=hospital"])
def test_the_figures_of_a_run_keep_their_pixels(line, monkeypatch):
    run = played(f"{line} horizon=30")
    fast = run_figures(run)
    draw_plainly(monkeypatch)
    assert run_figures(run) == fast


def test_a_blank_figure_follows_the_users_style_and_keeps_nothing_of_the_last():
    def line(axes):
        axes[0].plot([0, 1])

    first = plotting.render(line)
    with matplotlib.rc_context({"xtick.color": "red"}):
        assert plotting.render(line) != first
    plotting.render(lambda axes: axes[0].set(yscale="log", title="other"))
    assert plotting.render(line) == first
