"""The figure of a benchmark: a line for each problem, with a mark at each policy's gap."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib.axes import Axes

from popctrl.benchmark.scores import ScoredProblem, Scores, policies_in
from popctrl.reporting.figures.plotting import COLOURS, render

_LEAST_DRAWN = 0.05  # a logarithmic axis has no room for a gap of 0
_WIDTH, _INCHES_A_LINE, _INCHES_AROUND = 9, 0.24, 1.9
# The first is a ring, so that a guard and the planner that it follows both show.
_STYLES: list[dict[str, Any]] = [
    {"marker": "o", "markersize": 11, "fillstyle": "none", "color": "0.45"},
    {"marker": "o", "color": COLOURS[0]},
    {"marker": "s", "color": COLOURS[1]},
    {"marker": "D", "markersize": 5, "fillstyle": "none", "color": COLOURS[3]},
    {"marker": "^", "color": COLOURS[2]},
    {"marker": "x", "color": COLOURS[4]},
    {"marker": "v", "fillstyle": "none", "color": COLOURS[5]},
    *({"marker": marker, "color": colour} for marker, colour in zip("<>ph+", COLOURS, strict=False)),
]
_OF_CANDIDATES = ("black", COLOURS[3], COLOURS[5], COLOURS[4], COLOURS[2], "0.6")
Lines = Mapping[int, ScoredProblem]  # the problem at each height


def _marks(scores: Scores) -> dict[str, list[str]]:
    """Return the label of each mark of popctrl's policies, and the policies of which it shows the best."""
    shared = {name: label for label, names in scores.plan.shared_marks.items() for name in names}
    marks: dict[str, list[str]] = {}
    for name in policies_in(scores.problems):
        if name not in scores.plan.candidates:
            marks.setdefault(shared.get(name, name), []).append(name)
    return {label if len(names) > 1 else names[0]: names for label, names in marks.items()}


def _draw_candidate(ax: Axes, lines: Lines, label: str, colour: str) -> None:
    gaps = {y: gap for y, problem in lines.items() if (gap := problem.gap(label))}
    means = [max(gap.mean, _LEAST_DRAWN) for gap in gaps.values()]
    ax.plot(means, list(gaps), "*", markersize=12, color=colour, label=f"{label} (yours)", zorder=4)
    for y, gap in gaps.items():
        if gap.half:
            ax.hlines(y, max(gap.low, _LEAST_DRAWN), max(gap.high, _LEAST_DRAWN), color=colour, zorder=4)


def _line_label(problem: ScoredProblem) -> str:
    faults = [f"{name} {score.fault}" for name, score in problem.scores.items() if score.fault]
    return problem.name + (f" ({', '.join(faults)[:40]})" if faults else "")


def _draw(scores: Scores, entries: Sequence[str | ScoredProblem], axes: Sequence[Axes]) -> None:
    (ax,) = axes
    lines = {y: entry for y, entry in enumerate(entries) if isinstance(entry, ScoredProblem)}
    for label, colour in zip(scores.plan.candidates, itertools.cycle(_OF_CANDIDATES)):
        _draw_candidate(ax, lines, label, colour)
    for (label, names), style in zip(_marks(scores).items(), itertools.cycle(_STYLES)):
        gaps = {y: [gap.mean for name in names if (gap := problem.gap(name))] for y, problem in lines.items()}
        best = {y: max(min(found), _LEAST_DRAWN) for y, found in gaps.items() if found}
        ax.plot(list(best.values()), list(best), linestyle="", label=label, **style)
    ax.set_yticks(range(len(entries)), [each if isinstance(each, str) else _line_label(each) for each in entries])
    for y, text in enumerate(ax.get_yticklabels()):
        text.set(fontsize=8, fontweight="normal" if y in lines else "bold")
    ax.set(xscale="log", ylim=(len(entries), -0.5), xlabel="total cost above the best plan found; left is better")
    right = max(ax.get_xlim()[1], 1.5)
    powers = list(itertools.takewhile(lambda tick: tick <= right, (10**power for power in itertools.count())))
    powers = powers[:: -(-len(powers) // 8)]
    ax.set_xticks([_LEAST_DRAWN, *powers], [f"\u2264 {_LEAST_DRAWN}", *(f"{tick:g}" for tick in powers)])
    ax.set_xticks([], minor=True)
    ax.set_xlim(0.7 * _LEAST_DRAWN, right)
    ax.tick_params(labeltop=True, left=False)
    ax.figure.set_figwidth(_WIDTH)  # type: ignore[union-attr]


def gaps_figure(scores: Scores) -> bytes:
    """Return the figure, which has a line for each group's title, and then one for each of its problems."""
    groups = itertools.groupby(scores.problems, lambda problem: problem.group)
    entries: list[str | ScoredProblem] = []
    for title, problems in groups:
        entries += [title, *problems]
    height = _INCHES_A_LINE * (len(entries) + len(scores.plan.candidates)) + _INCHES_AROUND
    return render(partial(_draw, scores, entries), height=height)
