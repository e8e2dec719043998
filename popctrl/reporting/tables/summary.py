"""Turns a job's summary into the tables that the terminal and the HTML report both show."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import median

from popctrl.core.bound_labels import Bounded
from popctrl.reporting.tables.advice import advice_tables
from popctrl.reporting.tables.backtest import backtest_table
from popctrl.reporting.tables.cells import Table, interval_remarks, marked, number, violation_remarks, with_interval
from popctrl.reporting.tables.fit import fit_table
from popctrl.reporting.tables.searches import SEARCH_WORDS, search_remarks
from popctrl.reporting.tables.sections import section_tables
from popctrl.reporting.tables.stops import stop_cells, stop_columns, stop_remarks
from popctrl.reporting.tables.verdict import verdict
from popctrl.storage.draws import difference_estimate, lacks_draws, regret_estimate, total_estimate
from popctrl.storage.results.run import Results
from popctrl.storage.summary import Summary


def _short(value: float) -> float:
    return float(f"{round(value, 9) + 0:.3g}")


def _best_values_remark(name: str, parameters: Mapping[str, Sequence[float]]) -> str:
    """Return the sentence that gives the values of the best rule or constant, or their spread over the replicates."""
    if name == "constant":  # its search is not as exact as its digits, and nobody pastes them
        name, parameters = "constant control", {key: [_short(v) for v in each] for key, each in parameters.items()}
    if all(len(set(values)) == 1 for values in parameters.values()):
        return f"The best {name} has {', '.join(f'{key} = {values[0]:.12g}' for key, values in parameters.items())}."
    spreads = (
        f"{key} from {min(each):g} to {max(each):g} (median {median(each):g})" for key, each in parameters.items()
    )
    return f"The best {name} differs by replicate, which no one could know beforehand: {', '.join(spreads)}."


def _hindsight_table(results: Results) -> Table:
    rows = [
        [
            marked(name, best),
            "-" if best.violations else with_interval(total_estimate(results, best)),
            *stop_cells(best.stopping),
            "-" if best.spread is None or best.violations else f"{best.spread:.2g}",
            str(best.starts),
            SEARCH_WORDS.get(best.search, "-"),
        ]
        for name, best in results.comparators.items()
    ]
    remarks = [
        "A class is a kind of policy. Its best is searched for from several starts; a spread near 0 means they agreed.",
        "No search proves that it has found the best, so each regret is a lower bound.",
    ]
    if results.noisy_parameters:
        remarks.append(
            f"They know each replicate's draws of {', '.join(results.noisy_parameters)} in advance, which no policy "
            "does. So even the best policy may have regret."
        )
    if results.population is not None:
        remarks.append(
            "They assume an infinite population, so a regret also includes the random variation of "
            f"{results.population:,} individuals. It may be negative: read its mean over replicates."
        )
    for name, best in results.comparators.items():
        if best.parameters and not best.violations:
            remarks.append(_best_values_remark(name, best.parameters))
        if keys := ", ".join(dict.fromkeys(f"limits.{each.limit}" for each in best.violations)):
            is_possible = name != "open_loop" or any(entry.keeps_limits for entry in results.policies.values())
            doubt = "" if is_possible else " No policy kept the limits either: they may be impossible to meet."
            worst = ", ".join(number(each.worst) for each in best.violations)
            remarks.append(f"No {name} policy was found that keeps {keys}; the nearest reaches {worst}.{doubt}")
    header = [
        "class",
        "total cost",
        *stop_columns(results.comparators.values()),
        "spread over starts",
        "starts",
        "search",
    ]
    return Table("Best in hindsight", header, rows, remarks, name="comparators")


def _final_state_remarks(results: Results) -> list[str]:
    main = results.policies.get(results.policy)  # a run that failed at once has none
    extra, final = results.figures and results.figures.closing, main.final_state if main else {}
    shown = ", ".join(f"{name} = {number(value)}" for name, value in list(final.items())[:12])
    return [f"Totals include {extra}."] * bool(extra) + [f"{results.policy} ends at {shown}."] * bool(final)


def _passing_remarks(results: Results) -> list[str]:
    runs = results.replicates
    return [
        f"{name} {Bounded.of(label).breach} in {round(share * runs)} of {runs} replicates."
        for name, entry in results.policies.items()
        for label, share in entry.passing.items()
    ]


def _risk_remarks(results: Results) -> list[str]:
    """Return the sentences that set each policy's breaches against `limits.risk`."""
    words = {"within": "within {}", "unclear": "above {}, but that may be chance", "above": "clearly above {}"}
    remarks = [
        f"{name} had a breach in {risk.breaches / results.replicates:.1%} of the replicates, which is "
        f"{words[risk.verdict].format(f'limits.risk={risk.accepted:g}')}."
        for name, entry in results.policies.items()
        if (risk := entry.risk) is not None and risk.breaches
    ]
    if results.feasible_comparators and any(e.violations and e.keeps_limits for e in results.policies.values()):
        remarks.append("The comparators take no such risk, so a regret against them may be negative.")
    return remarks


def _policy_table(results: Results, conclusions: Sequence[str]) -> Table:
    comparators, several, rows, estimates = results.comparators, results.replicates > 1, [], []
    for name, entry in results.policies.items():
        found = [total_estimate(results, entry), *(regret_estimate(results, name, c) for c in comparators)]
        cut = f" ({entry.steps} steps)" if entry.steps < results.horizon else ""
        cells = [*map(with_interval, found), *stop_cells(entry.stopping), f"{entry.seconds:.2f}"]
        rows.append([marked(name, entry) + cut, *cells])
        estimates += found
    remarks = interval_remarks(estimates)
    if lacks_draws(results):
        remarks.append("Regrets and differences have no intervals, as the trajectories' files cannot be read.")
    remarks += stop_remarks(results.policies.values())
    remarks += [*_final_state_remarks(results), *violation_remarks(results.policies), *_passing_remarks(results)]
    remarks += _risk_remarks(results)
    return Table(
        f"Total cost over {results.horizon} steps" + f", mean of {results.replicates} replicates" * several,
        [
            "policy",
            "total cost",
            *(f"regret vs {c}" for c in comparators),
            *stop_columns(results.policies.values()),
            "seconds",
        ],
        rows,
        [*remarks, *search_remarks(results.policies), *conclusions],
        name="totals",
    )


def _difference_tables(results: Results) -> list[Table]:
    """Return the table of the main policy's paired differences from its baselines, if there are draws to pair."""
    main = results.policy
    others = [name for name in results.policies if name != main and main in results.policies]
    found = {name: gap for name in others if (gap := difference_estimate(results, main, name)) is not None}
    if not any(gap.half for gap in found.values()):
        return []
    rows = [[marked(name, results.policies[name]), with_interval(gap)] for name, gap in found.items()]
    remark = f"Each difference is taken draw by draw. Below 0, {main} paid less."
    title = f"Paired differences: the total cost of {main} minus a baseline's"
    return [Table(title, ["baseline", "difference"], rows, [remark], name="differences")]


def results_tables(results: Results, is_finished: bool = True) -> list[Table]:
    """Return the tables of a run or of advice. Only a finished run gets a verdict in words."""
    if results.advice is not None:
        return list(advice_tables(results, results.advice))
    policies = _policy_table(results, verdict(results) if is_finished else [])
    hindsight = [_hindsight_table(results)] * bool(results.comparators)
    return [*hindsight, *section_tables(results), *_difference_tables(results), policies]


def summary_tables(summary: Summary) -> list[Table]:
    if summary.fit is not None:
        return [replace(fit_table(summary.fit), name="parameters")]
    if summary.backtest:
        return [replace(backtest_table(summary.backtest), name="scores")]
    if summary.results is None or not summary.results.policies:
        return []
    return results_tables(summary.results, summary.status == "finished")
