"""A summary as tables and remarks, which the terminal and the HTML report both show."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from popctrl.reporting.advice_tables import advice_tables, backtest_table
from popctrl.reporting.cells import Table, breaches, figure, marked
from popctrl.storage.summary import (
    Estimates,
    Origin,
    Results,
    Summary,
)


def _hindsight_table(results: Results) -> Table:
    rows = [
        [
            marked(name, best),
            "-" if best.violations else figure(best.total_cost),
            "-" if best.spread is None or best.violations else f"{best.spread:.2g}",
            str(best.starts),
        ]
        for name, best in results.comparators.items()
    ]
    remarks = ["These searches are local, so each regret is a lower bound."]
    if results.population is not None:
        remarks.append(
            f"They live in the limit of many, so a regret also holds the luck of {results.population:,} individuals. "
            "It may be negative: read its mean over replicates."
        )
    for name, best in results.comparators.items():
        if keys := ", ".join(dict.fromkeys(f"limits.{breach.limit}" for breach in best.violations)):
            is_possible = name != "open_loop" or not all(entry.violations for entry in results.policies.values())
            doubt = "" if is_possible else " No policy kept the limits either: they may be impossible to meet."
            worst = ", ".join(figure(breach.worst) for breach in best.violations)
            remarks.append(f"No {name} policy was found that keeps {keys}; the nearest reaches {worst}.{doubt}")
    return Table("Best in hindsight", ["class", "total cost", "spread over starts", "starts"], rows, remarks)


def _verdict(results: Results, origin: Origin) -> list[str]:
    """Only a policy that keeps the limits can be better. It is, whatever its cost, if the main one does not."""
    main = results.policies[results.policy]
    to_beat = math.inf if main.violations else main.total - 1e-9 * abs(main.total)
    better = ", ".join(
        name for name, entry in results.policies.items() if not entry.violations and entry.total < to_beat
    )
    verdict = f"breaks the limits, which are kept by {better}" if main.violations else f"loses to {better} here"
    remarks = [f"{results.policy} {verdict}."] if better else []
    if origin.command is not None and "mpc" not in results.policies and results.policy != "guarded":
        if "planner" not in results.policies:
            remarks.append("policy=planner needs no tuning, and usually costs less.")
        elif results.policy == "planner" and not any("nominal_cost" in key for key in origin.settings):
            remarks.append("planner makes its first decision before it has seen a cost. policy=mpc is told the cost.")
    return remarks


def _ending(results: Results) -> list[str]:
    main = results.policies.get(results.policy)  # a run that failed at once has none
    closing, final = results.figures and results.figures.closing, main.final_state if main else {}
    shown = ", ".join(f"{name} = {figure(value)}" for name, value in list(final.items())[:12])
    return [f"Totals include {closing}."] * bool(closing) + [f"{results.policy} ends at {shown}."] * bool(final)


def _passing(results: Results) -> list[str]:
    runs = results.replicates
    return [
        f"{name} passed the ceiling on {state} in {round(share * runs)} of {runs} replicates."
        for name, entry in results.policies.items()
        for state, share in entry.passing.items()
    ]


def _policy_table(results: Results, verdict: Sequence[str]) -> Table:
    comparators, several, rows = results.comparators, results.replicates > 1, []
    for name, entry in results.policies.items():
        error = [figure(entry.standard_error)] * several
        regrets = [figure(entry.fair_regret[comparator]) for comparator in comparators]
        cut = f" ({entry.steps} steps)" if entry.steps < results.horizon else ""
        rows.append([marked(name, entry) + cut, figure(entry.total_cost), *error, *regrets, f"{entry.seconds:.2f}"])
    return Table(
        f"Total cost over {results.horizon} steps" + f", mean of {results.replicates} replicates" * several,
        ["policy", "total cost", *["standard error"] * several, *(f"regret vs {c}" for c in comparators), "seconds"],
        rows,
        [*_ending(results), *breaches(results.policies), *_passing(results), *verdict],
    )


def entries(name: str, value: Any) -> Iterator[tuple[str, float | None]]:
    """Every number in a scalar, mapping or nested list, with a name such as `fitness[Delta]`."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from entries(f"{name}[{key}]", item)
    else:
        yield name, value


def _estimate_rows(result: Estimates, name: str) -> Iterator[list[str]]:
    errors = [error for _, error in entries(name, result.standard_errors[name])]
    ends = [end for _, end in entries(name, result.intervals.get(name, []))]
    states = result.entry_names.get(name)
    for k, ((label, value), error) in enumerate(zip(entries(name, result.parameters[name]), errors, strict=True)):
        if states:
            label = name + "".join(f"[{states[int(place)]}]" for place in re.findall(r"\d+", label[len(name) :]))
        if value is None or error is None or math.isinf(error):
            yield [label, figure(value), "not identified", "-"]
        elif error == 0:
            yield [label, figure(value), "0", "held"]
        elif result.misfit:
            yield [label, figure(value), f"{error:.2g} or more", "does not hold"]
        else:
            low, high = ends[2 * k : 2 * k + 2] or (value - 1.96 * error, value + 1.96 * error)
            yield [label, figure(value), f"{error:.3g}", f"{low:.5g} to {high:.5g}"]


def _fit_table(result: Estimates) -> Table:
    rows = [row for name in result.parameters for row in _estimate_rows(result, name)]
    remarks = [f"Rates are for a step of {result.step}."] if result.step else []
    remarks += [f"Root mean squared error: {math.nan if result.rmse is None else result.rmse:.4g}.", result.assumptions]
    remarks += [f"Use the fitted model with: {result.use}"] if result.use else []
    title = f"Fit by {result.likelihood.replace('_', ' ')} over {result.rows - 1} steps"
    title = f"The curve misses the data. {title}" if result.misfit else title
    return Table(title, ["parameter", "estimate", "standard error", "95% interval"], rows, remarks)


def tables(summary: Summary) -> list[Table]:
    results = summary.results
    if summary.fit is not None:
        return [_fit_table(summary.fit)]
    if summary.backtest:
        return [backtest_table(summary.backtest)]
    if results is None or not results.policies:
        return []
    if results.advice is not None:
        return list(advice_tables(results, results.advice))
    verdict = _verdict(results, summary.origin) if summary.status == "finished" else []
    return [_hindsight_table(results)] * bool(results.comparators) + [_policy_table(results, verdict)]
