"""The fit of one step ahead (conditional least squares), which allows for shocks.

Given x and u, the mean of the next state is `(1 - gamma) f(x, u) + gamma mean(w)`, or off the simplex
`f(x, u) + mean(w)`. What is not known of gamma and of that mean is estimated beside the model's parameters.

Under the lognormal likelihood, the noise is a factor on the next state. Shocks come beside it only if some are stated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.core.progress import Stage, during
from popctrl.core.shapes import State, VectorLike
from popctrl.core.step import disturb
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, checked_state
from popctrl.dynamics.models.linear import SimplexLDS
from popctrl.fitting.covariance import Uncertainty, one_step_uncertainty
from popctrl.fitting.estimates import Derived, column_differences, estimates, scale_estimate
from popctrl.fitting.likelihoods import LEAST_SQUARES, LOGNORMAL, Likelihood, Values
from popctrl.fitting.multistart import Point, Search, with_jacobian
from popctrl.fitting.observation_vector import ObservationVector, Table
from popctrl.fitting.parameter_vector import ParameterVector, Unknown, Vector
from popctrl.fitting.residual_tests import residuals_alternate
from popctrl.fitting.result import ONE_STEP, Fit, mark_as_fitted, warn_unless_converged
from popctrl.fitting.transitions import Transitions
from popctrl.native.checking import final_answer
from popctrl.observations.reports import Reports
from popctrl.rollout.sensitivity import one_step_ahead

GAMMA, MEAN = "gamma of the shocks", "mean of the shocks"
_FIRST_GAMMA = 0.1
_SAME_STRENGTH = 1e-3  # controls whose sums differ by less have a fixed strength, but for rounding


def check_one_step(likelihood: str, settings: Sequence[str], fits_start: bool, has_start: bool) -> None:
    """Refuse what only the fit of a trajectory can do. `settings` are those of the reports that are to be fitted."""
    other = "or use fit.method=trajectory."
    if likelihood not in (LEAST_SQUARES, LOGNORMAL):
        problem = f"got {likelihood!r}, but one_step uses least_squares or lognormal."
        raise SettingError("likelihood", f"{problem} Leave it out, {other}")
    if settings:
        raise SettingError("parameters", f"one_step takes the rows as exact states. Drop {settings[0]}, {other}")
    if fits_start:
        raise SettingError("initial_state", f"one_step begins each step at a row, and has no start. Drop it, {other}")
    if has_start:
        warn("initial_state has no effect on fit.method=one_step, which begins each step at a row of the table.")


def stated_mean(dynamics: Dynamics, given: VectorLike | str | None) -> State | None:
    """Return the mean of w that the user has given, if any. On the simplex, "uniform" stands for equal shares."""
    size = len(dynamics.state_names)
    if not isinstance(given, str):
        return None if given is None else checked_state(dynamics, "shock_mean", given)
    if given != "uniform" or not dynamics.on_simplex:
        raise SettingError("shock_mean", f"got {given!r}; give a list of {size} numbers, or on the simplex `uniform`.")
    return torch.full((size,), 1 / size, dtype=torch.float64)


def unknowns_of_shocks(records: Records, mean: State | None, likelihood: str) -> dict[str, Unknown]:
    """Return the unknowns for what neither the records nor the stated `mean` tell of the shocks."""
    if likelihood == LOGNORMAL and mean is None and records.gamma is None:
        return {}
    zeros, unknowns = torch.zeros_like(records.values[0]), {}
    if records.on_simplex and records.gamma is None:
        unknowns[GAMMA] = Unknown.of(zeros.new_tensor(_FIRST_GAMMA), (0, 1))
    if mean is None and not records.on_simplex:
        unknowns[MEAN] = Unknown.of(zeros, (-torch.inf, torch.inf))
    elif mean is None and (records.gamma is None or (records.gamma[:-1] > 0).any()):
        unknowns[MEAN] = Unknown.of(zeros + 1 / len(zeros), "stochastic")
    return unknowns


@dataclass
class OneStepSearch(Search):
    """A search in which each row is predicted from the row before it. `mean` is that of w, if it is known."""

    transitions: Transitions
    mean: State | None

    def states_and_table(self, vector: Vector) -> tuple[Float[Tensor, "n d"], Table]:
        """Return the mean state after each of the steps, and the table in which those stand."""
        shocks, steps, records = self.parameters.install(vector), self.transitions.steps, self.transitions.records
        predicted = one_step_ahead(self.parameters.dynamics, self.transitions.states, records.controls, steps)
        mean = shocks.get(MEAN, torch.zeros_like(predicted[0]) if self.mean is None else self.mean)
        if not records.on_simplex:
            predicted = predicted + mean
        elif (gamma := shocks.get(GAMMA) if records.gamma is None else records.gamma[steps]) is not None:
            predicted = disturb(predicted, gamma, gamma.unsqueeze(-1) * mean)
        states = self.transitions.states.nan_to_num(1).index_copy(0, steps + 1, predicted)  # other rows are not used
        return predicted, self.observations.predicted(states, states[1:, :0], {})


def fit_steps(dynamics: Dynamics, search: OneStepSearch, seed: int) -> Fit:
    """Run the search, and return its `Fit`."""
    point, converged = search(seed, False)
    with during(Stage("estimating the standard errors")):
        return _summarise(dynamics, search, point, converged)


def _summarise(dynamics: Dynamics, search: OneStepSearch, point: Point, converged: bool) -> Fit:
    """Build the `Fit` for the best point of a search one step ahead."""
    parameters, data, transitions = search.parameters, search.observations, search.transitions
    vector, records, steps = parameters.without_logits(torch.from_numpy(point)), transitions.records, transitions.steps
    point = vector.numpy()
    with final_answer():
        expected, jacobian = with_jacobian(search.expected, point)
    likelihood, hint = search.likelihood, "Shocks that follow a pattern in time bias a one-step fit."
    uncertainty = one_step_uncertainty(data, likelihood, expected, jacobian, [hint])
    warn_unless_converged(converged)
    _warn_of_measurement_noise(data, likelihood, expected, data.reports)
    with torch.no_grad():
        table = search.states_and_table(vector)[1][:, : data.size]
    table = torch.full_like(table, torch.nan).index_copy(0, steps + 1, table[steps + 1])
    values, errors, intervals = estimates(parameters, point, uncertainty, jacobian, transitions.states[steps], "")
    _explain_unidentified(parameters, records, uncertainty)
    derived: dict[str, Derived] = scale_estimate(uncertainty) if likelihood.name == LOGNORMAL else {}
    for name in parameters.parts:
        derived |= column_differences(parameters, name, point, uncertainty, errors[name])
    for name in parameters.of_shocks:
        labels = [name] if name == GAMMA else [f"{name}[{state}]" for state in dynamics.state_names]
        numbers = torch.cat([found.pop(name).reshape(len(labels), -1) for found in (values, errors, intervals)], 1)
        derived |= zip(labels, map(tuple, numbers.tolist()), strict=True)
    if uncertainty.misfit:
        derived = {label: (*numbers[:2], torch.nan, torch.nan) for label, numbers in derived.items()}
    noise = f"the shocks have {'the stated' if search.mean is not None else 'one'} mean"
    if likelihood.name == LOGNORMAL:
        noise = "the log errors have the mean 0" + f" and {noise}" * (
            bool(parameters.of_shocks) or search.mean is not None
        )
    model = parameters.fitted(dynamics, vector)
    mark_as_fitted(model, records, values, errors)
    return Fit(
        dynamics=model,
        parameters=values,
        standard_errors=errors,
        states=transitions.states,
        expected=table,
        rmse=float((table - records.values).square().nanmean().sqrt()),
        dispersion=uncertainty.dispersion,
        converged=converged,
        assumptions="Standard errors assume that the model is right; the states are recorded exactly; "
        f"{noise}, whatever went before; and the sample is large.",
        observation=Reports(),
        intervals=None if uncertainty.misfit else intervals,
        misfit=uncertainty.misfit,
        records=records,
        likelihood=likelihood.name,
        method=ONE_STEP,
        derived=derived,
    )


def _explain_unidentified(parameters: ParameterVector, records: Records, uncertainty: Uncertainty) -> None:
    """Say which of the known causes leave parameters unidentified, and what would remove each."""
    names = set(np.array(parameters.owners)[uncertainty.unidentified])
    if names <= {GAMMA, MEAN}:
        return
    causes = []
    if GAMMA in names:
        causes.append("The shocks' strength cannot be told from the model: give it, or its column, as data.gamma.")
    if MEAN in names:
        causes.append("The shocks' mean cannot be told from the model: if you know it, give fit.shock_mean.")
    strengths = records.controls[:-1].sum(1)
    is_fixed = strengths.max() - strengths.min() < _SAME_STRENGTH
    if isinstance(parameters.dynamics, SimplexLDS) and {"A", "B"} <= names and is_fixed:
        causes.append(
            "Under controls of one strength, a vector can be added to every column of A and, to match, taken from "
            "every column of B: vary the strength, or fit only one of them."
        )
    note(" ".join(causes or ["Fit fewer parameters, or record steps under more varied controls."]))


def _warn_of_measurement_noise(
    data: ObservationVector, likelihood: Likelihood, expected: Values, reports: Reports
) -> None:
    """Say that noise in the recorded states biases the fit. That is a warning if there is a sign of such noise."""
    bias = "Noise in the recorded states biases a one-step fit, toward a model that forgets its state too fast"
    if reports.error or reports.dispersion:
        warn(f"observation.error and observation.dispersion are not used. {bias}. fit.method=trajectory allows for it.")
    elif residuals_alternate(data, likelihood, expected):
        warn(f"the residuals change sign too often, as under measurement noise. {bias}, and then no interval holds.")
    else:
        note(f"The rows are taken as exact. {bias}.")
