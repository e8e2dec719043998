"""Turns a job's summary into the tables that the terminal and the HTML report both show."""

from collections.abc import Sequence

from popctrl.reporting.tables.advice import advice_tables, backtest_table
from popctrl.reporting.tables.cells import Table, marked, number, violation_remarks
from popctrl.reporting.tables.fit import fit_table
from popctrl.reporting.tables.searches import SEARCH_WORDS, search_remarks
from popctrl.reporting.tables.verdict import verdict
from popctrl.storage.summary import Results, Summary


def _hindsight_table(results: Results) -> Table:
    rows = [
        [
            marked(name, best),
            "-" if best.violations else number(best.total_cost),
            "-" if best.spread is None or best.violations else f"{best.spread:.2g}",
            str(best.starts),
            SEARCH_WORDS.get(best.search, "-"),
        ]
        for name, best in results.comparators.items()
    ]
    remarks = ["These searches are local, so each regret is a lower bound."]
    if results.population is not None:
        remarks.append(
            "They assume an infinite population, so a regret also includes the random variation of "
            f"{results.population:,} individuals. It may be negative: read its mean over replicates."
        )
    for name, best in results.comparators.items():
        if keys := ", ".join(dict.fromkeys(f"limits.{each.limit}" for each in best.violations)):
            is_possible = name != "open_loop" or not all(entry.violations for entry in results.policies.values())
            doubt = "" if is_possible else " No policy kept the limits either: they may be impossible to meet."
            worst = ", ".join(number(each.worst) for each in best.violations)
            remarks.append(f"No {name} policy was found that keeps {keys}; the nearest reaches {worst}.{doubt}")
    return Table("Best in hindsight", ["class", "total cost", "spread over starts", "starts", "search"], rows, remarks)


def _final_state_remarks(results: Results) -> list[str]:
    main = results.policies.get(results.policy)  # a run that failed at once has none
    extra, final = results.figures and results.figures.closing, main.final_state if main else {}
    shown = ", ".join(f"{name} = {number(value)}" for name, value in list(final.items())[:12])
    return [f"Totals include {extra}."] * bool(extra) + [f"{results.policy} ends at {shown}."] * bool(final)


def _ceiling_remarks(results: Results) -> list[str]:
    runs = results.replicates
    return [
        f"{name} passed the ceiling on {state} in {round(share * runs)} of {runs} replicates."
        for name, entry in results.policies.items()
        for state, share in entry.passing.items()
    ]


def _policy_table(results: Results, conclusions: Sequence[str]) -> Table:
    comparators, several, rows = results.comparators, results.replicates > 1, []
    for name, entry in results.policies.items():
        error = [number(entry.standard_error)] * several
        regrets = [number(entry.fair_regret[comparator]) for comparator in comparators]
        cut = f" ({entry.steps} steps)" if entry.steps < results.horizon else ""
        rows.append([marked(name, entry) + cut, number(entry.total_cost), *error, *regrets, f"{entry.seconds:.2f}"])
    remarks = [*_final_state_remarks(results), *violation_remarks(results.policies), *_ceiling_remarks(results)]
    return Table(
        f"Total cost over {results.horizon} steps" + f", mean of {results.replicates} replicates" * several,
        ["policy", "total cost", *["standard error"] * several, *(f"regret vs {c}" for c in comparators), "seconds"],
        rows,
        [*remarks, *search_remarks(results.policies), *conclusions],
    )


def results_tables(results: Results, is_finished: bool = True) -> list[Table]:
    """Return the tables of a run or of advice. Only a finished run gets a verdict in words."""
    if results.advice is not None:
        return list(advice_tables(results, results.advice))
    policies = _policy_table(results, verdict(results) if is_finished else [])
    return [_hindsight_table(results)] * bool(results.comparators) + [policies]


def summary_tables(summary: Summary) -> list[Table]:
    if summary.fit is not None:
        return [fit_table(summary.fit)]
    if summary.backtest:
        return [backtest_table(summary.backtest)]
    if summary.results is None or not summary.results.policies:
        return []
    return results_tables(summary.results, summary.status == "finished")
