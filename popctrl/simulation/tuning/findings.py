"""What a tuning has found: its warnings, and the tables and the figure of the cost around each parameter."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from popctrl.constraints.limits import Limits
from popctrl.core.errors import so_many
from popctrl.core.intervals import from_standard_error, significant
from popctrl.core.notes import note, warn
from popctrl.core.report_section import Axis, Curves, ReportSection
from popctrl.policies.rule.ranges import Range
from popctrl.policies.rule.words import exactly, in_words
from popctrl.simulation.tuning.search import CONFIDENCE, NEAR
from popctrl.simulation.tuning.trials import Candidate, Outcome, Trials

_NEARBY = (-0.1, -NEAR, 0, NEAR, 0.1)  # the moves in the table, as shares of a range
_ACROSS = 16  # the intervals into which the figure divides a range
_EDGE = 0.005  # of a range


@dataclass(frozen=True)
class Findings:
    """The result of tuning one rule.

    Attributes:
        searched: the trials of the search. `validation` has those on other draws, and is None if nothing is random.
        risk: the accepted chance of breaking a limit on states. The validation allows it in the share `allowed`.
    """

    ranges: Mapping[str, Range]
    best: Candidate
    searched: Trials
    validation: Trials | None
    limits: Limits
    risk: float
    allowed: float

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.ranges, self.best, strict=True))

    @property
    def _outcome(self) -> Outcome:
        return (self.validation or self.searched).outcomes[self.best]

    @property
    def _limits(self) -> str:
        """The keys of the limits on states, for a sentence. It is empty without any."""
        return " or ".join(f"limits.{key}" for key in self.limits.on_states())

    def _moved(self, name: str, move: float) -> float:
        span, value = self.ranges[name], self.values[name]
        return span.value(span.place(value) + move) if move else value

    @cached_property
    def _profiles(self) -> dict[str, dict[float, Outcome]]:
        """For each parameter, the outcomes across its range, with the others at their tuned values."""
        points = {}
        for name, span in self.ranges.items():
            across = {span.value(k / _ACROSS) for k in range(_ACROSS + 1)}
            for value in sorted(across | {self._moved(name, move) for move in _NEARBY}):
                points[name, value] = tuple((self.values | {name: value}).values())
        found: dict[str, dict[float, Outcome]] = {name: {} for name in self.ranges}
        for (name, value), outcome in zip(points, self.searched(list(points.values())), strict=True):
            if points[name, value] not in self.searched.failures:
                found[name][value] = outcome
        return found

    def warn(self) -> None:
        """Warn if the limits are not kept, and of each parameter that has no effect or lies on an edge."""
        if (share := _share(self._outcome)) > self.allowed:
            how_often = ""
            if self.validation is not None:
                how_often = f" in {share:.1%} of the validation draws, where {self.allowed:.1%} may"
            warn(
                f"tuning found no parameters that keep {self._limits}. The nearest, {in_words(self.values)}, are "
                f"played. They break a limit{how_often}. Widen policy.tune, change the rule, or loosen the limits."
            )
        for name, span in self.ranges.items():
            value, below, above = self.values[name], self._moved(name, -0.02), self._moved(name, 0.02)
            if self._is_flat(name, span.low, span.high):
                warn(f"the rule's parameter {name} changes nothing across its range, so its tuned value is arbitrary.")
            elif self._is_flat(name, span.low, above) or self._is_flat(name, below, span.high):
                end = span.low if self._is_flat(name, span.low, above) else span.high
                warn(
                    f"the rule's parameter {name} changes nothing from its tuned value, {exactly(value)}, to {end:g}. "
                    "The tuned rule may never reach the part of its formula that reads it."
                )
            elif not _EDGE < span.place(value) < 1 - _EDGE:
                warn(
                    f"the tuned {name} = {exactly(value)} lies on the edge of its range, from {span.low:g} to "
                    f"{span.high:g}. If it may go further, widen policy.tune.{name}."
                )

    def _is_flat(self, name: str, low: float, high: float) -> bool:
        """Return whether this parameter was tried at several values between these two, always with the same outcome."""
        tried = [each for value, each in self._profiles[name].items() if low <= value <= high]
        return len(tried) > 2 and len({(each.cost, float(each.excess.mean())) for each in tried}) == 1

    def note_failures(self, all_trials: Iterable[Trials | None]) -> None:
        """Tell the user of the candidates that were left out because a run of theirs ended in an error."""
        if failures := {key: text for trials in filter(None, all_trials) for key, text in trials.failures.items()}:
            first = next(iter(failures.values()))
            note(f"Tuning left out {so_many(len(failures), 'candidate')}, as a trial run ended in an error. {first}")

    def summary(self) -> ReportSection:
        """Return the facts of the tuning, how it was done, and the figure."""
        outcome = self._outcome
        facts: dict[str, int | float | None] = {"expected_cost": outcome.cost}
        if self.validation is None:
            how = "It was tuned on the policy's own model, in which nothing is random."
        else:
            facts |= {"chance_of_breaking_a_limit": _share(outcome)} if self._limits else {}
            half = significant(_half_width(outcome, None), 2)
            how = (
                f"It was tuned on the policy's own model, with {self.searched.draws:,} draws of its own. The expected "
                f"cost, \u00b1 {half} at 95%, is the mean of {self.validation.draws:,} more."
            )
            if self._limits and _share(outcome) > self.allowed:
                how += f" Of those, {_share(outcome):.1%} break {self._limits}, so the accepted risk is not kept."
            elif self._limits:
                how += (
                    f" Of those, {_share(outcome):.1%} break {self._limits}. Any share up to {self.allowed:.1%} shows "
                    f"with {CONFIDENCE:.0%} confidence that the chance is at most {100 * self.risk:g}%."
                )
        panels = [self._panel(name, False) for name in self.ranges]
        panels += [self._panel(name, True) for name in self.ranges if self._limits and self.validation is not None]
        return ReportSection("the tuned rule", facts=facts, remarks=[how], panels=list(panels))

    def _panel(self, name: str, of_limits: bool) -> Curves:
        profile, tuned = self._profiles[name], self.values[name]
        label = f"{name} (tuned: {exactly(tuned)})"
        axis = Axis(label, list(profile), "log" if self.ranges[name].is_logarithmic else "linear")
        marks, outcomes = {"tuned": tuned}, list(profile.values())
        if of_limits:
            chances = {
                "the rule": [100 * _share(each) for each in outcomes],
                "accepted": [100 * self.risk] * len(profile),
            }
            return Curves(axis, "chance of breaking a limit, %", {k: list(v) for k, v in chances.items()}, marks)
        lines: dict[str, list[float | None]] = {"": [each.cost for each in outcomes]}
        if self._limits and self.validation is None:
            lines = {"breaks a limit": lines[""], "keeps the limits": [None if _share(o) else o.cost for o in outcomes]}
        return Curves(axis, "total cost" if self.validation is None else "mean total cost", lines, marks)

    def sensitivity(self) -> ReportSection:
        """Return the table of how the cost changes when one parameter moves."""
        is_random, rows = self.validation is not None, list[list[str | float | None]]()
        for name, profile in self._profiles.items():
            tuned = profile[self.values[name]]
            for value in sorted({self._moved(name, move) for move in _NEARBY} & profile.keys()):
                outcome = profile[value]
                change = "+" * (outcome.cost >= tuned.cost) + significant(outcome.cost - tuned.cost, 3)
                change += f" \u00b1 {significant(_half_width(outcome, tuned), 2)}" if is_random else ""
                breaks = f"{_share(outcome):.1%}" if is_random else "yes" if _share(outcome) else "no"
                rows.append([name, exactly(value), outcome.cost, "tuned" if outcome is tuned else change])
                rows[-1] += [breaks] * bool(self._limits)
        header = ["parameter", "value", "mean cost" if is_random else "cost", "change"]
        remark = "One parameter moves at a time, by 2% and by 10% of its range."
        if is_random:
            remark += f" All rows share the search's {self.searched.draws:,} draws, and \u00b1 is a 95% interval."
            if self._limits:
                remark += " The tuned rule is then checked on other draws, so its chance of breaking a limit differs."
                remark += " A row that seems to keep the limits here may fail on those."
        header += ["breaks a limit"] * bool(self._limits)
        return ReportSection("the cost around the tuned values", remarks=[remark], header=header, rows=rows)


def _share(outcome: Outcome) -> float:
    """Return the share of the draws that break a limit on states."""
    return int(outcome.breaks.sum()) / len(outcome.breaks)


def _half_width(outcome: Outcome, other: Outcome | None) -> float:
    """Return half the 95% interval of the mean cost, or of its paired difference from the `other`'s."""
    costs = outcome.costs if other is None else outcome.costs - other.costs
    return from_standard_error(float(costs.mean()), float(costs.std()) / len(costs) ** 0.5, len(costs)).half or 0.0
