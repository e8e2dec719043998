"""The notes and warnings that go with advice."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.bound_labels import Bounded
from popctrl.core.notes import Severity, note, warn
from popctrl.core.shapes import State
from popctrl.costs.base import Mixture, known_to
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.observables import GUARD_ADVICE
from popctrl.dynamics.parameters import parameters_of
from popctrl.dynamics.signs import declared_mask, marked_states, warn_of_negative_counts
from popctrl.estimators.base import Estimate
from popctrl.forecasting.advice.filtered_estimates import FilteredEstimates
from popctrl.simulation.scenario import Scenario


def warn_of_constant_controls(dynamics: Dynamics, records: Records, is_estimated: bool) -> None:
    """Warn of the controls that never varied in the records, whose effects the data therefore cannot show."""
    applied = records.controls[: max(len(records.controls) - 1, 1)]
    constant = [name for name, same in zip(dynamics.control_names, (applied == applied[0]).all(0), strict=True) if same]
    if constant:
        hidden = " Measures that the table does not record are absorbed into the estimates, and assumed to continue."
        warn(
            f"the record cannot show the effect of {', '.join(constant[:12])}, which never varied. "
            f"That effect is the model's assumption.{hidden * is_estimated}"
        )


def note_later_change(records: Records, horizon: int) -> None:
    """Say that a change of measures which a table dates within the horizon is not used.

    That is a warning, unless the change lies among the rows that `data.end` leaves out.
    """
    if records.later_change is None:
        return
    step, time = records.later_change
    if (ahead := step - (len(records.times) - 1)) < horizon:
        note(
            f"The table of measures has a change on {time}, after the last report. Neither the advice nor keeping "
            "today's measures uses it. If it is decided already, project it as one of the alternatives.",
            Severity.INFO if ahead < records.rows_after_end else Severity.WARNING,
        )


def warn_of_sure_parameters(dynamics: Dynamics, today: Estimate) -> None:
    """Warn if the estimate doubts none of the model's parameters, as its bands then shrink to one trajectory."""
    names = [name for name, value in parameters_of(dynamics).items() if name not in ("dt", "substeps") and value.any()]
    if not names or any(name in today.factors for name in names):
        return
    fitted = {name: error for name, error in metadata(dynamics).fitted_errors.items() if name in names}
    doubts = ",".join(f"{name}:{error:.2g}" for name, error in (fitted or {names[0]: 0.2}).items())
    source = "the fit's relative standard errors, as" if fitted else "a relative error for each that is not sure, as in"
    key = f"'estimator.unknown={{{doubts}}}'"
    note(
        "the bands take every parameter as exact, so they may be far too narrow. "
        f"Add {source} {key}, or name in estimator.drift those that change.",
        Severity.CRITICAL,
    )


def warn_of_costly_idle_tier(scenario: Scenario, past: int, now: State) -> None:
    """Warn if the tier that stands for no intervention costs more than another, as when tiers are listed upward."""
    dynamics, allowed = scenario.dynamics, scenario.dynamics.control_set
    if not scenario.limits.one_of or allowed.min_strength < allowed.max_strength or dynamics.idle_control is not None:
        return
    tiers, names = allowed.max_strength * torch.eye(allowed.size).to(now), dynamics.control_names
    weights, known = scenario.cost_weights[0, past : past + 1], known_to(scenario.terms, dynamics, past + 1, 1)
    with torch.no_grad():
        costs = Mixture(scenario.terms, weights, known)(now.expand(allowed.size, 1, -1), tiers.unsqueeze(1))[:, 0]
    if (costs[:-1] < costs[-1]).all():
        note(
            f"the dearest tier, {names[-1]}, is taken to mean no intervention, as it is listed last. So doing nothing, "
            "and any time for which the table names no tier, is not to be trusted. List the mildest tier last.",
            Severity.CRITICAL,
        )


def warn_of_faded_weights(scenario: Scenario, past: int) -> None:
    """Warn of a cost whose own `weights` hold a discount, which `advise` cannot move to the present."""
    sizes = scenario.cost_weights[0].abs().sum(-1)
    if past > 1 and (sizes.diff() < 0).all() and sizes[past] < sizes[0] / 2:
        warn(
            f"the weights of {type(scenario.cost).__name__} count from the record's first row, and today have fallen "
            f"to {sizes[past] / sizes[0]:.2g} of that row's. To discount from today, use a FormulaCost's discount."
        )


def note_signs_of_bands(
    dynamics: Dynamics, filtered: FilteredEstimates, projected: Sequence[Float[Tensor, "bands steps d"]]
) -> None:
    """Tell the user of bands that go below zero for a count, or that are held at zero."""
    if dynamics.on_simplex:
        return
    bands = torch.cat([filtered.states, *projected], 1)
    warn_of_negative_counts(dynamics, filtered.means[0], bands, "within its bands")
    if held := marked_states(dynamics, ((bands[0] == 0) & (bands[-1] > 0)).any(0) & declared_mask(dynamics)):
        note(f"The bands of {', '.join(held[:8])} are held at zero, where they would reach below it.")


def warn_of_undefined_bands(bands: Sequence[Mapping[str, Float[Tensor, "bands steps"]]]) -> None:
    """Warn of each observable whose bands have gaps."""
    for name in dict.fromkeys(name for each in bands for name, values in each.items() if values.isnan().any()):
        warn(
            f"the observable {name} is not finite at some states that the estimate holds possible, so its bands have "
            f"gaps there. {GUARD_ADVICE}"
        )


def warn_of_missed_risk(passing: Mapping[str, float], risk: float | None) -> None:
    """Warn of each ceiling or floor that the advised plan passes with a greater chance than the accepted `risk`."""
    for (kind, state), chance in zip(map(Bounded.of, passing), passing.values(), strict=True):
        if risk is not None and chance > risk:
            warn(
                f"the advice misses limits.risk={risk:g}: under it, {state} passes its {kind} with a chance "
                f"of {chance:.1%}."
            )
