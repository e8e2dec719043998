"""The tables and remarks of advice, which follow its first screen."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from popctrl.core.bound_labels import Bounded
from popctrl.core.errors import so_many
from popctrl.forecasting.advice.names import KEEPING
from popctrl.reporting.courses import accepted_risk, costs_less, course_label
from popctrl.reporting.tables.cells import Table, marked, number, violation_remarks
from popctrl.reporting.tables.searches import search_remarks
from popctrl.storage.results.advice import Decision, StoredAdvice
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import PolicyTotals
from popctrl.tables.durations import Calendar

_MOST_ROWS = 12
_MOST_DECISIONS = 27  # half a year of weeks
_MOST_DIGITS = 6
_IN_FULL = 1e10  # smaller numbers are written without an exponent
_NOT_FINITE = "not finite"  # in the place of a value of an observable
_SUSCEPTIBLE = re.compile(r"S($|[\W\d_])")


def _brief(value: float, digits: int = 3) -> str:
    """Format a number with so many digits, or with enough to tell a share from 1, or to write a count in full."""
    if 1 <= abs(value) < _IN_FULL:
        digits = max(digits, len(f"{abs(value):.0f}"))
    return f"{value:.{max(digits, _MOST_DIGITS) if 0.99 < value < 1 else digits}g}"


def _digits(bands: Sequence[float]) -> int:
    """Return the fewest digits, from three on, that tell the ends of the 50% band of five quantiles apart."""
    return next((n for n in range(3, _MOST_DIGITS + 1) if _brief(bands[1], n) != _brief(bands[3], n)), 3)


def _band(bands: Sequence[float], inner: int) -> str:
    """Format the 95% band of five quantiles if `inner` is 0, and the 50% band if it is 1."""
    return f"{_brief(bands[inner], _digits(bands))} to {_brief(bands[-1 - inner], _digits(bands))}"


def duration(steps: float, step: str | None) -> str:
    """Format a length of time, given in steps of the length `step`."""
    return f"{steps:.3g} days" if step == "1d" else f"{steps:.3g} steps" + f" of {step}" * bool(step)


def _shown(results: Results, names: Collection[str]) -> list[str]:
    """Return the first states among the names, and then the first of the observables and groups."""
    states = [name for name in names if name in results.state_names]
    return states[:_MOST_ROWS] + [name for name in names if name not in states][:_MOST_ROWS]


def _counted(advice: StoredAdvice, name: str, values: Sequence[float]) -> list[float]:
    """Return values of a state or an observable, in whole people if it is a share of a known population."""
    if name in advice.in_people and advice.population is not None:
        return [float(round(advice.population * value)) for value in values]
    return list(values)


def _people_remarks(advice: StoredAdvice) -> list[str]:
    if not advice.in_people or advice.population is None:
        return []
    others = [name for name in advice.now if name not in advice.in_people]
    but = f", but for {', '.join(others[:_MOST_ROWS])}" * bool(others)
    return [f"States and observables are in people, of {advice.population:,.0f}{but}, and shares in summary.json."]


def _has_telling_peak(results: Results, advice: StoredAdvice, name: str) -> bool:
    """Return whether a peak is worth a row. That of the susceptible is not, unless they have a ceiling."""
    has_ceiling = name in advice.bounds or name in results.policies[results.policy].passing
    return has_ceiling or not (_SUSCEPTIBLE.match(name) and any(each.startswith("I") for each in advice.now))


def _estimate_table(results: Results, advice: StoredAdvice) -> Table:
    named = [(name, _counted(advice, name, advice.now_bands[name])) for name in _shown(results, advice.now_bands)]
    named += advice.parameter_bands.items()
    rows = [[name, _brief(bands[2], _digits(bands)), _band(bands, 1), _band(bands, 0)] for name, bands in named]
    remarks = _people_remarks(advice)
    if advice.infectious_steps is not None and advice.generation_steps is not None:
        rows.append([f"  if infectious for {duration(advice.infectious_steps, advice.step)}", "", "", ""])
        remarks.append(
            f"The reproduction number assumes the model's {duration(advice.generation_steps, advice.step)} from one "
            "infection to the next, as counts show only the growth. A shorter time gives a number nearer to 1, so set "
            "the model's rates to those of your disease."
        )
    return Table(f"Estimate for {advice.after}", ["", "median", "50% band", "95% band"], rows, remarks)


def _level(value: float) -> str:
    return f"{value:z.10g}"


def _decision_cells(decision: Decision, levelled: Collection[str]) -> dict[str, str]:
    """Return a decision by the plan's columns: its tier, or else each control's value. A level is written in full."""
    if decision.tier is not None:
        return {"tier": decision.tier}
    return {
        name: _level(value) if name in levelled else f"{value:z.2f}" if abs(value) < 100 else _brief(value, 4)
        for name, value in list(decision.control.items())[:_MOST_ROWS]
    }


def _plan_table(advice: StoredAdvice) -> Table:
    """Tabulate the plan. Unless it is a short one among levels, a decision that repeats the one before is left out."""
    rows: list[list[str]] = []
    is_whole = bool(advice.levelled) and len(advice.plan) <= _MOST_DECISIONS
    for decision in advice.plan:
        cells = _decision_cells(decision, advice.levelled)
        cells.pop(advice.complement or "", None)
        if is_whole or not rows or rows[-1][1:] != list(cells.values()):
            rows.append([decision.after, *cells.values()])
    most = _MOST_DECISIONS if advice.levelled else _MOST_ROWS
    remarks = ["A decision that repeats the one before it has no row."] * (len(rows) < len(advice.plan))
    remarks += ["The later decisions are in plan.csv."] * (len(rows) > most)
    return Table("Plan", ["after", *cells], rows[:most], remarks)


def _next_control_table(advice: StoredAdvice) -> Table:
    title = f"Next control, after {advice.after}"
    if advice.plan and (tier := advice.plan[0].tier) is not None:
        return Table(title, ["tier"], [[tier]])
    rows = [[name, _level(u) if name in advice.levelled else f"{u:.4f}"] for name, u in advice.control.items()]
    remarks = [f"{advice.complement} is what remains: 1 minus {rows[0][0]}."] if advice.complement else []
    return Table(title, ["control", "value"], rows, remarks)


def _comparisons(results: Results, advice: StoredAdvice) -> Iterator[str]:
    """Yield remarks on alternatives that cost less than the advice, and on ceilings and floors that it may pass."""
    advised = results.policies[results.policy]
    bounds = [Bounded.of(label).key for label in advised.passing]
    for name, course in results.policies.items():
        if costs_less(course, advised):
            riskier = [
                f"its chance of passing {Bounded.of(label)} is {chance:.0%}"
                for label, chance in course.passing.items()
                if round(chance, 2) > round(advised.passing[label], 2)
            ]
            is_ruled_out = any(not (riskier and each.limit in bounds) for each in course.violations)
            drawback = " and ".join(["it breaks the limits"] * is_ruled_out + riskier)
            but = f", but {drawback}" if drawback else ""
            label = course_label(name)
            yield f"{label[0].upper()}{label[1:]} is expected to cost less than the advice{but}."
    if KEEPING not in results.policies and advice.plan:
        yield "The record ends with no measures, which is the model's idle control, so to keep them is to do nothing."
    for label, chance in advised.passing.items():
        bound = Bounded.of(label)
        if label in advice.unplanned_ceilings:
            if chance > accepted_risk(advice):
                yield (
                    f"The policy does not steer for {bound}, so no plan that keeps it was sought. "
                    "Use policy=mpc to seek one."
                )
        elif advice.risk is not None and chance > advice.risk:
            beyond, move = ("below its floor", "fall") if bound.kind == "floor" else ("above its ceiling", "rise")
            yield (
                f"No plan was found that keeps the chance for {bound.name} within limits.risk. It may be {beyond} "
                f"already, or {move} before any control can act."
            )
        elif advice.risk is None and chance > accepted_risk(advice):
            yield f"The plan aims at {bound} as if the estimate were sure. Set limits.risk for caution."


def _violation_remarks(results: Results, advice: StoredAdvice) -> Iterator[str]:
    """Yield a remark on each broken limit. One on a ceiling or a floor of a known population counts people."""
    for name, course in results.policies.items():
        for each, plain in zip(course.violations, violation_remarks({name: course}), strict=True):
            kind, _, bounded = each.limit.partition(".")
            if kind in ("ceiling", "floor") and bounded in advice.in_people and each.worst is not None:
                level, worst = _counted(advice, bounded, [each.bound, each.worst])
                where = f"first at step {each.first_step}, at {each.steps} step(s) in all"
                yield f"{name}: limits.{each.limit} = {level:.0f} people is broken {where}; the worst is {worst:.0f}."
            else:
                yield plain


def _stop_rows(courses: Sequence[PolicyTotals], calendar: Calendar | None, is_estimated: bool) -> list[list[str]]:
    """Return the rows that say when each course meets the stopping condition, if there is one."""
    stops = [course.stopping for course in courses if course.stopping is not None]

    def when(step: int | None) -> str:
        if step is None:
            return "never"
        return f"on {calendar.label(step - 1)}" if calendar else f"after {so_many(step - 1, 'step')}"

    rows = [["the central course stops" if is_estimated else "stops", *(when(each.steps[0]) for each in stops)]]
    return (rows + [["chance of a stop", *(f"{each.share:.0%}" for each in stops)]] * is_estimated) * bool(stops)


def _projection_table(results: Results, advice: StoredAdvice) -> Table:
    courses, calendar = list(results.policies.values()), Calendar.dated(advice.after, advice.step)

    def value(name: str, values: Mapping[str, float]) -> str:
        return _brief(_counted(advice, name, [values[name]])[0], 4) if name in values else _NOT_FINITE

    def date(course: PolicyTotals, name: str) -> str:
        return calendar.label(course.peak_step[name]) if calendar and name in course.peak else "-"

    def peak(course: PolicyTotals, name: str) -> str:
        return value(name, course.peak) + f" on {date(course, name)}" * bool(calendar and name in course.peak)

    names = _shown(results, courses[0].peak_step or advice.now)
    has_bands = courses[0].expected_cost is not None
    peaking = [name for name in names if _has_telling_peak(results, advice, name)]
    if has_bands:
        rows = [["expected cost", *(number(course.expected_cost) for course in courses)]]
        for label in courses[0].passing:
            kind, name = Bounded.of(label)
            rows.append([f"chance that {name} passes its {kind}", *(f"{c.passing[label]:.0%}" for c in courses)])
        for name in peaking:
            bands = [_counted(advice, name, course.peak_bands.get(name, ())) for course in courses]
            rows.append([f"peak of {name}", *(_brief(each[2], 4) if each else _NOT_FINITE for each in bands)])
            rows.append(["  its 95% band", *(_band(each, 0) if each else _NOT_FINITE for each in bands)])
            rows += [["  its date", *(date(course, name) for course in courses)]] * bool(calendar)
        caveat = (
            "A peak is the median of many simulated futures. Dates and broken limits are those of the central course, "
            "the one future that follows from today's best estimate. The bands are for a plan that is never revised, "
            "and take the model as right. See `popctrl backtest`."
        )
    else:
        rows = [["total cost", *(number(course.total_cost) for course in courses)]]
        for name in names:
            rows += [[f"peak of {name}", *(peak(course, name) for course in courses)]] * (name in peaking)
            rows.append([f"final value of {name}", *(value(name, course.final) for course in courses)])
        caveat = "This is a model's projection, with no further shocks. It is only as good as the model and the cost."
    rows[1:1] = _stop_rows(courses, calendar, is_estimated=has_bands)
    length = f" of {advice.step}" if advice.step else ""
    dates = f", from {advice.after} to {calendar.label(results.horizon - 1)}" if calendar else ""
    remarks = [*_people_remarks(advice), *_violation_remarks(results, advice), *search_remarks(results.policies)]
    if not has_bands and courses[0].final_state:
        caveat = f"A final value follows the last step, and a peak is of the states before it. {caveat}"
    return Table(
        f"Projection over {results.horizon} steps{length}{dates}",
        ["", *(marked(course_label(name), entry) for name, entry in results.policies.items())],
        rows,
        [*remarks, *_comparisons(results, advice), caveat],
    )


def advice_tables(results: Results, advice: StoredAdvice) -> Iterator[Table]:
    if advice.now_bands:
        yield _estimate_table(results, advice)
    yield _next_control_table(advice)
    if len(advice.plan) > 1:
        yield _plan_table(advice)
    yield _projection_table(results, advice)
