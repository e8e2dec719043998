"""A figure says what its marks mean, and its axes show only values that exist."""

import pytest
from support import played

from popctrl.core.report_section import Axis, Curves
from popctrl.reporting import page
from popctrl.reporting.figures import plotting, sections
from popctrl.reporting.figures.run import regret_panel, side_by_side, state_panel
from popctrl.reporting.tables.summary import results_tables
from popctrl.tables.durations import Calendar


@pytest.fixture
def figures(monkeypatch):
    """The figures that the test renders, as matplotlib's objects."""
    drawn = []
    monkeypatch.setattr(plotting, "_as_png", lambda figure: drawn.append(figure) or b"")
    return drawn


def draw_infected(line):
    run = played(f"policy=idle baselines=[uniform] comparators=[] disturbance=uniform {line}")
    side_by_side(run, [lambda run, ax: state_panel(run, ax, "I")])


@pytest.mark.parametrize("horizon", [1, 3, 20])
def test_ticks_stand_at_whole_steps(horizon, figures):
    draw_infected(f"horizon={horizon}")
    ax = figures[0].axes[0]
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
    assert ticks and all(tick == round(tick) for tick in ticks)


@pytest.mark.parametrize("replicates, entries", [(1, []), (3, ["middle 80% of replicates"])])
def test_the_legend_names_a_band_after_the_lines(replicates, entries, figures):
    draw_infected(f"horizon=5 replicates={replicates}")
    assert [text.get_text() for text in figures[0].legends[0].texts] == ["idle", "uniform", *entries]


@pytest.mark.parametrize("first, years", [("2025-01-02", "2025"), ("2024-12-20", "2024 to 2025")])
def test_a_date_axis_names_the_years_of_what_is_drawn(first, years, figures):
    def draw(axes):
        axes[0].plot([0, 150], [0, 1])
        plotting.date_axis(axes[0], Calendar.dated(first, "1d"))

    plotting.render(draw)
    assert figures[0].axes[0].get_xlabel() == f"date ({years})"


def test_equal_curves_do_not_hide_one_another(figures):
    panel = Curves(x=Axis("stock", [0.0, 1.0]), label="harvest", lines={name: [0.0, 1.0] for name in "abc"})
    plotting.render(lambda axes: sections._draw_curves(axes[0], panel))
    assert len({line.get_linestyle() for line in figures[0].axes[0].lines}) == 3


def test_a_policys_figure_is_headed_in_words():
    shown = page.fragment([], {"cost": b"", "policy_dp": b""})
    assert ">cost</h4>" in shown and ">About dp</h4>" in shown


def test_a_policy_that_breaks_a_limit_has_no_curve_of_regret(figures):
    run = played("policy=idle baselines=[uniform] comparators=[constant] horizon=6 limits.budget=1")
    side_by_side(run, [lambda run, ax: regret_panel(run, ax, "constant")])
    ax = figures[0].axes[0]
    assert ax.get_legend_handles_labels()[1] == ["idle"] and "left out" in ax.get_title()


def test_the_table_gives_the_best_constant_control():
    run = played("policy=idle baselines=[] comparators=[constant] horizon=6")
    prevention, contact = run.comparators["constant"].controls[0, 0].tolist()
    sentence = f"The best constant control has prevention = {prevention:.3g}, contact = {contact:.3g}."
    assert sentence in results_tables(run.results)[0].remarks
