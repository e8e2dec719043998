"""The newest report of each series, which a rule reads as `reported_<name>`."""

import torch

from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import State
from popctrl.core.step import Step
from popctrl.observations.model import ObservationModel, Signals
from popctrl.policies.rule.formulas import REPORTED


def report_names(model: ObservationModel) -> dict[str, int]:
    """Return the place of the series that each name stands for.

    Arrivals are `reported_new_<name>`. They are `reported_<name>` too, unless that level is reported as well.
    """
    new = {name: len(model.levels) + k for k, name in enumerate(model.new)}
    plain = new | {name: k for k, name in enumerate(model.levels)}
    return {REPORTED + name: k for name, k in plain.items()} | {f"{REPORTED}new_{name}": k for name, k in new.items()}


def first_reports(model: ObservationModel, start: State) -> Signals:
    """Return what stands for each series until its first report: the reported share of the start, and no arrivals."""
    no_arrivals = start.new_zeros(*start.shape[:-1], model.of_new.shape[1])
    return model.signals(start, no_arrivals) * (model.reporting * model.scale).to(start)


def newest_reports(model: ObservationModel, before: Signals, step: Step) -> Signals:
    """Return the newest reports after this step. A series that is missing from it keeps its last value."""
    if step.report is None:
        is_exact = model.reports.is_plain and not (model.reports.error or model.reports.dispersion)
        if step.replayed or model.follows_arrivals.any() or not is_exact:
            raise PopctrlError(
                "the rule reads reports, and this step has none. Advice and replays show a policy the state, or its "
                "estimate, so write the rule in the states."
            )
        return first_reports(model, step.next_state)
    values = step.report.values.to(before)
    if values.shape[-1] != before.shape[-1]:
        raise PopctrlError(f"the report has {values.shape[-1]} series, and the rule expects {', '.join(model.titles)}.")
    return torch.where(values.isnan(), before, values)
