"""The growth of regret with the horizon, in a sweep over `horizon`. This module does not import torch."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from popctrl.reporting.growth import RegretCurve
from popctrl.reporting.sweep.groups import Group
from popctrl.reporting.sweep.rows import REGRET
from popctrl.reporting.tables.cells import Table, interval_remarks, with_interval
from popctrl.storage.sheets import Sheet, interval_cells, interval_columns

_HORIZON = "horizon"


@dataclass(frozen=True, eq=False)
class _Line:
    """One policy's regret against one comparator, under one setting of the keys other than the horizon."""

    values: Sequence[str]
    policy: str
    comparator: str
    curve: RegretCurve


class Slopes:
    """The regret curves of a sweep. There are none unless `horizon` is among its varied keys.

    Attributes:
        notices: sentences on what was swept over `horizon` and has no curve.
    """

    def __init__(self, groups: Sequence[Group], keys: Sequence[str], measures: Sequence[str]) -> None:
        self.keys, self.lines, self.notices = [key for key in keys if key != _HORIZON], list[_Line](), list[str]()
        series: dict[tuple[str, ...], dict[int, Group]] = defaultdict(dict)
        for group in groups if _HORIZON in keys else ():
            if (results := group.run_results) is not None:
                series[*(group.setting[key] for key in self.keys), group.policy][results.horizon] = group
        regrets = [measure for measure in measures if measure.startswith(REGRET)]
        for measure in regrets:
            for (*values, policy), at in series.items():
                having = {t: group for t, group in at.items() if measure in group.rows[0].measures}
                if len(having) > 1:
                    samples = {horizon: group.sample(measure) for horizon, group in having.items()}
                    curve = RegretCurve(policy, samples, any(group.by_seed for group in having.values()))
                    self.lines.append(_Line(values, policy, measure.removeprefix(REGRET), curve))
        if series and not regrets:
            self.notices.append("Regret against the horizon needs a comparator, such as comparators=[constant].")
        elif any(len(at) == 1 for at in series.values()):
            self.notices.append("A setting that has finished at only one horizon has no slope.")

    def _label(self, line: _Line, alike: Sequence[_Line]) -> str:
        """Return the line's policy, with the values that tell it from the lines `alike`."""
        differing = (k for k in range(len(self.keys)) if any(each.values[k] != line.values[k] for each in alike))
        return ", ".join([line.policy, *(f"{self.keys[k]}={line.values[k]}" for k in differing)])

    def curves(self) -> dict[str, list[RegretCurve]]:
        """Return the curves against each comparator. A baseline that is the same in several jobs is given once."""
        distinct: dict[tuple[str, str], list[_Line]] = defaultdict(list)
        for line in self.lines:
            alike = distinct[line.comparator, line.policy]
            if all(each.curve.samples != line.curve.samples for each in alike):
                alike.append(line)
        found: dict[str, list[RegretCurve]] = defaultdict(list)
        for (comparator, _), alike in distinct.items():
            found[comparator] += [replace(line.curve, label=self._label(line, alike)) for line in alike]
        return found

    def tables(self) -> list[Table]:
        if not self.lines:
            return []
        last = max(horizon for line in self.lines for horizon in line.curve.samples)
        spans = {line: f"{min(line.curve.samples):,} to {max(line.curve.samples):,}" for line in self.lines}
        # What all rows share goes into the title, so that the table fits a paper's page.
        comparators, ranges = {line.comparator for line in self.lines}, set(spans.values())
        has_comparator, has_span = len(comparators) > 1, len(ranges) > 1
        title = "Growth of regret" + f" against {min(comparators)}" * (not has_comparator) + " with the horizon T"
        title += f", from {min(ranges)}" * (not has_span)

        def cells(line: _Line) -> list[str]:
            named = [*line.values, line.policy, *[line.comparator] * has_comparator, *[spans[line]] * has_span]
            slope, point = line.curve.slope, line.curve.points.get(last)
            return [*named, str(slope.draws) if slope else "-", with_interval(point), with_interval(slope)]

        remarks = ["A slope is that of log(mean regret) against log(T), by least squares."]
        remarks += interval_remarks(line.curve.slope for line in self.lines)
        for comparator, curves in self.curves().items():
            remarks += [f"{curve.label}, against {comparator}: {why}." for curve in curves for why in curve.caveats()]
        labels = [*self.keys, "policy", *["comparator"] * has_comparator, *["T"] * has_span]
        header = [*labels, "draws", f"regret at T = {last:,}", "slope"]
        return [Table(title, header, [cells(line) for line in self.lines], remarks, len(labels), "slopes")]

    def sheet(self) -> Sheet:
        def cells(line: _Line) -> list[object]:
            curve, named = line.curve, [*line.values, line.policy, line.comparator]
            numbers = [min(curve.samples), max(curve.samples), curve.slope.draws if curve.slope else 0]
            return [*named, *numbers, *interval_cells(curve.slope), "; ".join(curve.caveats())]

        header = [*self.keys, "policy", "comparator", "first_horizon", "last_horizon", "draws"]
        return Sheet([*header, *interval_columns("slope"), "caveats"], [cells(line) for line in self.lines])
