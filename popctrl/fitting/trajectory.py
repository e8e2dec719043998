"""The fit of a whole trajectory, in which the model runs without shocks from one start through all rows."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.fitting.covariance import Uncertainty, trajectory_uncertainty
from popctrl.fitting.estimates import Derived, estimates, positive_interval, scale_estimate
from popctrl.fitting.initial_state import Seed, Start
from popctrl.fitting.likelihoods import LEAST_MEAN, LOGNORMAL, Values
from popctrl.fitting.multistart import Point, Search, with_jacobian
from popctrl.fitting.observation_vector import ObservationVector, Table
from popctrl.fitting.parameter_vector import DISPERSION, INITIAL_STATE, Vector, report_settings
from popctrl.fitting.result import Fit, mark_as_fitted, warn_unless_converged
from popctrl.fitting.signals import log_scales
from popctrl.fitting.transitions import one_step_obstacle
from popctrl.native.checking import final_answer
from popctrl.probes.step_size import find_too_long_step
from popctrl.rollout.counting import CountingDynamics
from popctrl.rollout.sensitivity import linearised

_MANY_EARLY = 0.25  # a warning is due if a delay leaves out more than this many counts for each fitted one


@dataclass
class TrajectorySearch(Search):
    """A search in which the model runs without shocks, from `start` through all rows."""

    start: Start

    def __post_init__(self) -> None:
        self._counting = CountingDynamics(self.parameters.dynamics, self.observations.model.of_new)

    def states_and_table(self, vector: Vector) -> tuple[Float[Tensor, "rows d"], Table]:
        states, table = self._unscaled(vector)
        if self.observations.unscaled_columns:
            table = table * log_scales(self.observations, table).exp()
        return states, table

    def log_scales(self, vector: Vector) -> Float[Tensor, " k+1"]:
        """Return the logarithm of the scale that is estimated for each column of the table, or 0."""
        return log_scales(self.observations, self._unscaled(vector)[1])

    def _unscaled(self, vector: Vector) -> tuple[Float[Tensor, "rows d"], Table]:
        others, controls = self.parameters.install(vector), self.observations.records.controls[:-1]
        states, incidence, _ = self._counting.run(linearised, others.get(INITIAL_STATE, self.start.state), controls)
        return states, self.observations.predicted(states, incidence, others)


def summarise_trajectory(
    dynamics: Dynamics, search: TrajectorySearch, point: Point, converged: bool, fits_dispersion: bool
) -> Fit:
    """Build the `Fit` for the best point of a search."""
    parameters, data, likelihood = search.parameters, search.observations, search.likelihood
    vector, records = torch.from_numpy(point), data.records
    with final_answer():
        expected, jacobian = with_jacobian(search.expected, point)
    if likelihood.is_of_counts and ((expected <= 10 * LEAST_MEAN) & (data.observed > 0)).any():
        raise SettingError(
            "initial_state",
            "the model gives 0 where the table has a count: a zero share stays zero. Set fit.initial_state=true.",
        )
    uncertainty = trajectory_uncertainty(
        data, likelihood, expected, jacobian, fits_dispersion, _causes_of_misfit(dynamics, search)
    )
    warn_unless_converged(converged)
    _note_early_counts(data)
    with torch.no_grad():
        states, table = search.states_and_table(vector)
    model, path = parameters.fitted(dynamics, vector), states.unsqueeze(0)
    if fault := find_too_long_step(model, path, records.controls[None, : len(states) - 1], 0 * path[:, 1:]):
        raise SettingError("dynamics.substeps", f"at step {fault.step + 1} of the fitted model, {fault.message}")
    table = table.masked_fill(data.early, torch.nan)
    values, errors, intervals = estimates(parameters, point, uncertainty, jacobian, states)
    _, start_errors, start_intervals = (found.pop(INITIAL_STATE, None) for found in (values, errors, intervals))
    reports = parameters.fitted_reports(vector)
    if fits_dispersion:
        reports = replace(reports, dispersion=likelihood.dispersion)
    if fits_dispersion and report_settings(dynamics, [DISPERSION]):
        value, error = torch.tensor([likelihood.dispersion, search.dispersion_error], dtype=torch.float64)
        values[DISPERSION], errors[DISPERSION] = value, error
        intervals[DISPERSION] = positive_interval(value, uncertainty.critical_value * error)
    mark_as_fitted(model, records, values, errors)
    apart = [data.size, *data.signal_columns * (not records.has_only_signals)]  # a signal has a unit of its own
    differences = (table - data.table)[:, [k for k in range(table.shape[1]) if k not in apart]]
    scales = _signal_scales(search, point, expected, uncertainty)
    assumed = likelihood.assumption(records) + "; the initial state is exact" * (INITIAL_STATE not in parameters.parts)
    assumed += "; a signal's errors are lognormal, and its scale is constant" * bool(records.signals)
    if isinstance(seed := search.start.unknown, Seed) and seed.is_shared:
        assert start_errors is not None and start_intervals is not None
        assumed += f"; {seed.proportions(dynamics)}"
        # Their errors would be those of the seed alone, as if its division were known.
        start_errors = start_errors.masked_fill(seed.direction != 0, torch.inf)
        start_intervals = start_intervals.where((seed.direction == 0)[:, None], start_intervals.new_tensor([0, 1]))
    return Fit(
        dynamics=model,
        parameters=values,
        standard_errors=errors,
        states=states,
        expected=_fitted_levels(data, states, table),
        rmse=float(differences.square().nanmean().sqrt()),
        dispersion=uncertainty.dispersion,
        converged=converged,
        assumptions=f"Standard errors assume that the model is right and has no shocks; {assumed}; "
        "and the sample is large.",
        expected_arrivals=table[:, -len(records.arriving) :] if records.arriving else None,
        observation=reports,
        intervals=None if uncertainty.misfit else intervals,
        misfit=uncertainty.misfit,
        records=records,
        likelihood=likelihood.name,
        start_errors=start_errors,
        start_intervals=None if uncertainty.misfit else start_intervals,
        expected_observables=dict(zip(records.observables, table[:, data.size + 1 :].T, strict=False)),
        derived={**scales, **(scale_estimate(uncertainty) if likelihood.name == LOGNORMAL else {})},
    )


def _fitted_levels(data: ObservationVector, states: Float[Tensor, "rows d"], table: Table) -> Float[Tensor, "rows d"]:
    """Return each state in the unit of the records: as it is reported if it has a column, and else as it truly is.

    A step without a sample has no size, and so no predicted counts.
    """
    totals = data.records.totals.unsqueeze(1)
    levels = table[:, : data.size].where(data.seen.any(0), states * totals)
    return levels.where(totals.isfinite() | data.seen.any(1, keepdim=True), torch.nan)


def _causes_of_misfit(dynamics: Dynamics, search: TrajectorySearch) -> list[str]:
    """Return sentences on why a trajectory may miss these data, each with its way out."""
    data, causes = search.observations, []
    if INITIAL_STATE not in search.parameters.parts and (hidden := _hidden_states(dynamics, data.records)):
        causes.append(
            f"The start of {', '.join(hidden[:8])} was assumed, and may be wrong: set fit.initial_state=true."
        )
    if not (search.parameters.of_reports or one_step_obstacle(dynamics, data.records, data.reports)):
        causes.append("If shocks moved the state, predict each row from the one before: set fit.method=one_step.")
    return causes


def _hidden_states(dynamics: Dynamics, records: Records) -> list[str]:
    """Return the states that the first row does not give, not even as the remainder of the others."""
    hidden = [name for name, value in zip(dynamics.state_names, records.values[0], strict=True) if value.isnan()]
    return hidden if len(hidden) > dynamics.on_simplex else []


def _note_early_counts(data: ObservationVector) -> None:
    """Tell the user of the counts that are left out because the delay puts them before the start."""
    early = int(data.early.sum())
    text = f"delay, the first {early} count(s) report on the time before the start, and are not fitted."
    if early > _MANY_EARLY * len(data.observed):
        warn(f"with the {text} If the delay is estimated, keep it to what is plausible with fit.bounds.")
    elif early:
        note(f"With the {text}")


def _signal_scales(
    search: TrajectorySearch, point: Point, expected: Values, uncertainty: Uncertainty
) -> dict[str, Derived]:
    """Return the estimate of each signal's unknown scale. Its error is that of the parameters, and that of a mean."""
    data, found = search.observations, {}
    if not data.unscaled_columns:
        return {}
    logs, jacobian = with_jacobian(search.log_scales, point)
    for column in data.unscaled_columns:
        errors = np.log(data.observed / expected, where=data.columns == column, out=np.zeros_like(expected))
        count = int((data.columns == column).sum())
        of_mean = (errors @ errors / count / max(count - 2, 1)) ** 0.5
        error = float(np.hypot(uncertainty.standard_errors(jacobian[[column]])[0], of_mean))
        ends = (logs[column] + torch.tensor([-1, 1]).double() * uncertainty.critical_value * error).exp()
        low, high = (ends * torch.nan if uncertainty.misfit else ends).tolist()
        scale = float(np.exp(logs[column]))
        found[f"scale of {data.title(column)}"] = scale, scale * error, low, high
    return found
