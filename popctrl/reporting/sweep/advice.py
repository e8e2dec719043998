"""The table of a sweep of advice, with a row for each job, such as a region. This module does not import torch."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from popctrl.core.bound_labels import Bounded
from popctrl.core.errors import so_many
from popctrl.forecasting.advice.names import REPRODUCTION
from popctrl.reporting.advice import decision, wording
from popctrl.reporting.advice.assumptions import SortedNotes
from popctrl.reporting.courses import accepted_risk, bounds_of, other_broken_limits, risk_of, unchanged_course
from popctrl.reporting.sweep.footnotes import Footnotes, warnings_of
from popctrl.reporting.sweep.rows import Row
from popctrl.reporting.sweep.varied_keys import WHERE, StoredJob
from popctrl.reporting.tables.cells import Table
from popctrl.storage.results.advice import Decision, StoredAdvice
from popctrl.storage.results.numbers import Bands
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import PolicyTotals
from popctrl.storage.sheets import Sheet, interval_columns

_MOST_BOUNDS = 3
Spread = tuple[float, float, float]  # a median, and the two ends of its 95% band
_UNKNOWN = (math.nan,) * 3


def _spread(bands: Bands | None) -> Spread:
    return (bands[2], bands[0], bands[-1]) if bands else _UNKNOWN


@dataclass(frozen=True)
class Advised:
    """A finished job of advice. `labels` are its values of the varied keys."""

    job: StoredJob
    labels: list[str]
    results: Results
    advice: StoredAdvice

    @property
    def course(self) -> PolicyTotals:
        return self.results.policies[self.results.policy]

    @property
    def reproduction(self) -> Spread:
        return _spread(self.advice.parameter_bands.get(REPRODUCTION))

    @property
    def first(self) -> Decision:
        return self.advice.plan[0] if self.advice.plan else Decision(self.advice.after, self.advice.control)

    @property
    def until(self) -> str:
        """The last day on which the first decision stands, or else the time after which the next one does."""
        later = decision.changes(self.advice, self.advice.plan)[1:2]
        following = later[0].start if later else self.advice.end
        return wording.last_day(following, self.advice.step) if following else later[0].after if later else ""

    @property
    def bounds(self) -> list[Bounded]:
        return bounds_of(self.results, self.advice)

    @property
    def worst_risk(self) -> float:
        return max((risk_of(self.course, bound) for bound in self.bounds), default=0.0)

    @property
    def misses_limits(self) -> bool:
        return self.worst_risk > accepted_risk(self.advice) or bool(other_broken_limits(self.course))

    def risks(self, bound: Bounded) -> tuple[float, float]:
        """Return the chance of passing a bound under the advice, and if today's measures stay."""
        unchanged = self.results.policies[unchanged_course(self.results)]
        return (risk_of(self.course, bound), risk_of(unchanged, bound)) if bound in self.bounds else _UNKNOWN[:2]

    def peak(self, name: str) -> Spread:
        """Return the peak of a quantity under the advice, in the model's unit. One projection gives no band."""
        if self.course.expected_cost is None:
            return self.course.peak.get(name, math.nan), math.nan, math.nan
        return _spread(self.course.peak_bands.get(name))

    def people(self, name: str) -> float:
        """Return the number of people that a value of 1 of this quantity stands for, or NaN if that is unknown."""
        return (self.advice.population or math.nan) if name in self.advice.in_people else math.nan


class Decisions:
    """The jobs of advice in a sweep, those most at risk first.

    Attributes:
        keys: the varied keys, and `names` their headings, where a column of `data.where` goes by its own name.
        are_places: whether the jobs read different rows or tables, so that their costs are not to be compared.
        others: the jobs that are not finished, each with its labels.
        focus: the quantity whose peak is shown, if the jobs have one.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        jobs = {row.job.name: row for row in rows if row.job.summary.kind == "advise"}.values()
        self.keys = list(rows[0].varied)
        self.names = [key.removeprefix(WHERE) for key in self.keys]
        self.are_places = len(jobs) == len({row.job.name for row in rows}) and any(
            key.startswith(WHERE) or key in ("data.where", "data.path") for key in self.keys
        )
        self.advised, self.others = list[Advised](), list[tuple[list[str], StoredJob]]()
        for row in jobs:
            results, labels = row.job.summary.results, list(row.varied.values())
            if row.job.summary.status == "finished" and results is not None and results.advice is not None:
                self.advised.append(Advised(row.job, labels, results, results.advice))
            else:
                self.others.append((labels, row.job))
        if self.are_places:
            self.advised.sort(key=lambda each: (-round(each.worst_risk, 2), -max(0.0, each.reproduction[0])))
        self.bounds = list(dict.fromkeys(bound for each in self.advised for bound in each.bounds))
        names = [name for each in self.advised for name in (each.advice.focus or ["I"])[:1] if name in each.course.peak]
        self.focus = next((name for name, _ in Counter(names).most_common(1)), None)

    def __len__(self) -> int:
        return len(self.advised) + len(self.others)

    def table(self, footnotes: Footnotes) -> Table:
        """Return the table for the terminal and the page, with the marks of the sweep's `footnotes`.

        A table of places stands alone, so its remarks hold the causes of failures, and footnotes of its own.
        """
        if self.are_places:
            names = {each.job.name: ", ".join(each.labels) for each in self.advised}
            footnotes = Footnotes([each.job for each in self.advised], names, only_warnings=True)
        has_reproduction = any(math.isfinite(each.reproduction[0]) for each in self.advised)
        header = [*self.names, "decision", "until", *["reproduction number"] * has_reproduction]
        header += [] if self.focus is None else [f"peak of {self.focus}"]
        ceilings = [bound for bound in self.bounds if (bound.kind, bound.name) == ("ceiling", self.focus)]
        header += ["ceiling"] * len(ceilings)
        for bound in self.bounds[:_MOST_BOUNDS]:
            header += [f"risk for {bound.label}", "if unchanged"]
        rows = []
        for each in self.advised:
            row = [*each.labels, wording.measures(each.advice, each.first), each.until]
            row += [_with_band([f"{value:.2f}" for value in each.reproduction], each.reproduction)] * has_reproduction
            row += [] if self.focus is None else [_peak_text(each, self.focus)]
            levels = [(bound.name, each.advice.bounds.get(bound.label)) for bound in ceilings]
            row += ["-" if level is None else wording.amount(each.advice, name, level) for name, level in levels]
            row += [text for bound in self.bounds[:_MOST_BOUNDS] for text in _risk_texts(each, bound)]
            flags = ["misses the limits"] * each.misses_limits
            flags += ["estimate in doubt"] * bool(SortedNotes.of(each.job.summary.notes).flags)
            rows.append(
                [*row, " ".join([", ".join(flags), footnotes.marks([(each.job, each.results.policy)])]).strip()]
            )
        blank = [""] * (len(header) - len(self.names))
        rows += [
            [*labels, job.summary.status, *blank[1:], "see below" * self.are_places] for labels, job in self.others
        ]
        remarks = [
            f"{', '.join(labels) or job.name}: {job.summary.status}. {job.summary.error or ''}".strip()
            for labels, job in self.others
        ]
        remarks = [*remarks, *self._legend(), *map(str, footnotes.notes)] if self.are_places else self._legend()
        return Table(self._title(), [*header, "notes"], rows, remarks, len(self.names) + 2, "advice")

    def _title(self) -> str:
        starts = {wording.beginning(each.first, with_year=True) for each in self.advised}
        start = f", {starts.pop()}" if len(starts) == 1 else ""
        return f"Advice for {len(self.advised)} of {so_many(len(self), 'job')}{start}"

    def _legend(self) -> list[str]:
        """Say what the columns mean, and whether the jobs' data end on different dates."""
        if not self.advised:
            return []
        sentences, newest = [], max(each.advice.after for each in self.advised)
        if self.are_places and (older := [each for each in self.advised if each.advice.after != newest]):
            ends = "; ".join(f"{', '.join(each.labels)} on {each.advice.after}" for each in older)
            sentences.append(f"The data do not all end on {newest}: {ends}.")
        aheads = {wording.length(each.results.horizon, each.advice.step) for each in self.advised}
        ahead = f"the next {aheads.pop()}" if len(aheads) == 1 else "each job's horizon"
        sentences.append(f"Brackets hold 95% bands. Peaks and risks are those under the advice, over {ahead}.")
        for bound in self.bounds[:_MOST_BOUNDS]:
            levels = {each.job.values.get(f"limits.{bound.key}") for each in self.advised}
            level = f" of {one}" if len(levels) == 1 and (one := levels.pop()) else ""
            sentences.append(
                f"The risk for {bound.label} is the chance that {bound.name} passes its {bound.kind}{level}. "
                "Beside it is that chance if today's measures stay unchanged."
            )
        more = ["advice.csv has the risks of the other limits."] * (len(self.bounds) > _MOST_BOUNDS)
        return [*sentences, *more]

    def sheet(self) -> Sheet:
        """Return the contents of `advice.csv`."""
        controls = list(dict.fromkeys(name for each in self.advised for name in each.first.control))
        peaks = list(dict.fromkeys(filter(None, [self.focus, *(b.name for b in self.bounds if b.kind == "ceiling")])))
        header = ["data_until", "population", *interval_columns("reproduction_number"), "decision", "from", "until"]
        header += [f"control_{name}" for name in controls]
        header += [column for n in peaks for unit in ("", "_people") for column in interval_columns(f"peak_{n}{unit}")]
        header += [f"risk_{bound.label}{course}" for bound in self.bounds for course in ("", "_unchanged")]

        def cells(each: Advised) -> list[object]:
            advice, first = each.advice, each.first
            found: list[object] = [advice.after, advice.population, *each.reproduction]
            found += [wording.measures(advice, first), first.start or "", each.until, *map(first.control.get, controls)]
            found += [value * unit for n in peaks for unit in (1, each.people(n)) for value in each.peak(n)]
            found += [risk for bound in self.bounds for risk in each.risks(bound)]
            return [*found, "", "\n".join(note.text for note in warnings_of(each.job))]

        rows = [[*each.labels, "finished", *cells(each), each.job.name] for each in self.advised]
        for labels, job in self.others:
            rows.append([*labels, job.summary.status, *[None] * len(header), job.summary.error, "", job.name])
        return Sheet([*self.keys, "status", *header, "error", "warnings", "job"], rows)


def _with_band(texts: Sequence[str], values: Spread, unit: str = "") -> str:
    """Write a median and its band from their `texts`, without what is not finite among the `values`."""
    band = f" ({texts[1]} to {texts[2]})" * math.isfinite(values[1] + values[2])
    return f"{texts[0]}{unit}{band}" if math.isfinite(values[0]) else "-"


def _peak_text(each: Advised, name: str) -> str:
    peak = each.peak(name)
    texts, unit = wording.amounts(each.advice, name, [value if math.isfinite(value) else 0 for value in peak])
    return _with_band(texts, peak, unit)


def _risk_texts(each: Advised, bound: Bounded) -> list[str]:
    """Write the two `risks` of a bound. Without an ensemble, the one projection either passes it or keeps it."""
    if bound.label in each.course.passing:
        return [wording.chance(risk, each.advice.risk) for risk in each.risks(bound)]
    return ["-" if math.isnan(risk) else "passed" if risk else "kept" for risk in each.risks(bound)]
