"""A summary as tables and remarks, which the terminal and the HTML report both show."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from popctrl.reporting.folder import Summary


@dataclass(frozen=True)
class Table:
    """`labels` counts the columns at the left that hold words; the rest hold numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = field(default_factory=list)
    labels: int = 1


def figure(value: float | None) -> str:
    """Four decimals, or five digits where that would hide or flood them."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-2 <= abs(value) < 1e9 else f"{value:.5g}"


def _breaches(section: dict[str, Any], prefix: str = "") -> list[str]:
    return [f"{prefix}{name}: {v['message']}." for name, entry in section.items() for v in entry["violations"]]


def _run_tables(summary: Summary) -> Iterator[Table]:
    policies, comparators, several = (summary["policies"], summary.get("comparators", {}), summary["replicates"] > 1)
    if comparators:
        yield Table(
            "Best in hindsight",
            ["class", "total cost", "spread over starts", "starts"],
            [[n, figure(c["total_cost"]), f"{c['spread']:.2g}", str(c["starts"])] for n, c in comparators.items()],
            ["These searches are local, so each regret is a lower bound.", *_breaches(comparators, "best ")],
        )
    main, rows = summary["policy"], []
    for name, entry in policies.items():
        error = [figure(entry["standard_error"])] * several
        regrets = [figure(entry["regret"][comparator]) for comparator in comparators]
        cut = f" ({entry['steps']} steps)" if entry["steps"] < summary["horizon"] else ""
        rows.append([name + cut, figure(entry["total_cost"]), *error, *regrets, f"{entry['seconds']:.2f}"])
    remarks = _breaches(policies)
    if summary["status"] == "finished":
        margin = policies[main]["total_cost"] - 1e-9 * abs(policies[main]["total_cost"])
        better = [name for name, entry in policies.items() if entry["total_cost"] < margin]
        remarks += [f"{main} loses to {', '.join(better)} here."] if better else []
        remarks += [] if "planner" in policies else ["policy=planner needs no tuning, and usually costs less."]
    yield Table(
        f"Total cost over {summary['horizon']} steps" + f", mean of {summary['replicates']} replicates" * several,
        ["policy", "total cost", *["standard error"] * several, *(f"regret vs {c}" for c in comparators), "seconds"],
        rows,
        remarks,
    )


def entries(name: str, value: Any) -> Iterator[tuple[str, float | None]]:
    """Every number in a scalar, mapping or nested list, with a name such as `fitness[Delta]`."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from entries(f"{name}[{key}]", item)
    else:
        yield name, value


def _fit_table(result: dict[str, Any]) -> Table:
    rows = []
    for name, estimate in result["parameters"].items():
        errors = entries(name, result["standard_errors"][name])
        for k, ((label, value), (_, error)) in enumerate(zip(entries(name, estimate), errors, strict=True)):
            states = result["entry_names"].get(name)
            label = f"{name}[{states[k]}]" if states else label
            if value is None or error is None or math.isinf(error):
                rows.append([label, figure(value), "not identified", "-"])
            else:
                interval = f"{value - 1.96 * error:.5g} to {value + 1.96 * error:.5g}" if error else "held"
                rows.append([label, figure(value), f"{error:.3g}", interval])
    remarks = [f"Root mean squared error: {result['rmse']:.4g}.", result["assumptions"]]
    remarks += [f"Use the fitted model with: {result['use']}"] if result["use"] else []
    title = f"Fit by {result['likelihood'].replace('_', ' ')} to {result['rows']} rows"
    return Table(title, ["parameter", "estimate", "standard error", "95% interval"], rows, remarks)


def _advice_tables(summary: Summary) -> Iterator[Table]:
    advice, courses = summary["advice"], summary["policies"]
    yield Table(
        f"Next control, after {advice['after']}",
        ["control", "value"],
        [[n, f"{v:.4f}"] for n, v in advice["control"].items()],
    )
    rows = [["total cost", *(figure(course["total_cost"]) for course in courses.values())]]
    for name in list(advice["now"])[:12]:
        rows += [
            [f"{kind} share of {name}", *(f"{c[kind][name]:.4g}" for c in courses.values())]
            for kind in ("peak", "final")
        ]
    yield Table(
        f"Projection over {summary['horizon']} steps",
        ["", *(name.replace("_", " ") for name in courses)],
        rows,
        [
            *_breaches(courses),
            "This is a model's projection, with no further shocks. It is only as good as the model and the cost.",
        ],
    )


def tables(summary: Summary) -> list[Table]:
    if "fit" in summary:
        return [_fit_table(summary["fit"])]
    if "advice" in summary:
        return list(_advice_tables(summary))
    return list(_run_tables(summary)) if summary.get("policies") else []
