"""The estimate, standard error and confidence interval of each fitted parameter, and whether it is identifiable."""

from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.notes import Severity, note, warn
from popctrl.dynamics.base import Dynamics, is_built_in
from popctrl.fitting.covariance import Uncertainty
from popctrl.fitting.likelihoods import Jacobian
from popctrl.fitting.multistart import Point, with_jacobian
from popctrl.fitting.parameter_vector import INITIAL_STATE, ParameterVector, Vector

ByName = dict[str, Tensor]
SCALE = "scale of the log errors"
Derived = tuple[float, float, float, float]  # an estimate, its standard error, and the ends of its 95% interval
_FAR_BETTER = 10  # differences are reported if one has a standard error that is so many times smaller than its entry's


def estimates(
    parameters: ParameterVector,
    point: Point,
    uncertainty: Uncertainty,
    jacobian: Jacobian,
    states: Tensor,
    way_out: str = " Fix one, or observe more states.",
) -> tuple[ByName, ByName, ByName]:
    """Return each parameter's value, standard error and 95% interval, and warn of those that are poorly identified.

    An estimated start is among them, as `INITIAL_STATE`. Standard errors come by the delta method, and intervals are
    cut to the parameter's range. `jacobian` is that of the predicted observations, and `states` is the fitted
    trajectory, both at `point`. `way_out` ends the warning of a parameter that is not identified.
    """

    def entries(name: str, vector: Vector) -> Tensor:
        return parameters.values(vector)[name].flatten()

    values = {name: value.detach() for name, value in parameters.values(torch.from_numpy(point)).items()}
    errors, intervals = {}, {}
    lowest, highest = parameters.low.numpy(), parameters.high.numpy()
    at_a_bound = np.isclose(point, lowest, atol=1e-10) | np.isclose(point, highest, atol=1e-10)
    for name, value in values.items():
        part, is_own = parameters.parts[name], np.array(parameters.owners) == name
        derivatives = with_jacobian(partial(entries, name), point)[1]
        errors[name] = torch.from_numpy(uncertainty.standard_errors(derivatives)).reshape(value.shape)
        are_shares = part.stochastic or (name == INITIAL_STATE and parameters.dynamics.on_simplex)
        low, high = (value * 0, value * 0 + 1) if are_shares else (part.low, part.high)
        ends = [(value + side * uncertainty.critical_value * errors[name]).clamp(low, high) for side in (-1, 1)]
        intervals[name] = torch.stack(ends, -1)
        if name in parameters.of_shocks:
            continue
        if name == INITIAL_STATE:
            _warn_of_unidentified_start(parameters, errors[name])
        elif not jacobian[:, is_own].any():
            hint = _why_no_effect(parameters, name, states)
            warn(f"the data cannot identify {name}: nothing that was observed depends on it.{hint}")
        elif errors[name].isinf().any():
            warn(f"the data cannot identify {name}: other values fit as well.{way_out}")
        elif _is_fastest_rate(parameters.dynamics, name, value):
            note(
                f"{name} ended on a bound, the highest rate that the model allows in one step, so the fit is not to be "
                "trusted. Set data.step to the unit of the model's rates, as in data.step=1d, or raise "
                "dynamics.substeps.",
                Severity.CRITICAL,
            )
        elif at_a_bound[is_own].any():
            warn(f"{name} ended on a bound of its range, so its standard error does not hold.")
        elif (errors[name] > value.abs()).any():
            warn(f"the data barely identify {name}: its standard error is larger than the estimate.")
    return values, errors, intervals


def _is_fastest_rate(dynamics: Dynamics, name: str, value: Tensor) -> bool:
    """Return whether a parameter lies at the upper end of a range that the model's `substeps` set."""
    valid, substeps = dynamics.parameter_ranges.get(name), getattr(dynamics, "substeps", None)
    if substeps is None or not isinstance(valid, tuple) or not isinstance(valid[1], float):
        return False
    return valid[1] == substeps and bool(np.isclose(value.numpy(), substeps).any())


def column_differences(
    parameters: ParameterVector, name: str, point: Point, uncertainty: Uncertainty, errors: Tensor
) -> dict[str, Derived]:
    """Return the later columns of a matrix less its first, if the data tell those far better than its entries.

    They do where one vector can be added to every column. `errors` are the standard errors of the entries.
    """

    def differences(vector: Vector) -> Tensor:
        matrix = parameters.values(vector)[name]
        return (matrix[:, 1:] - matrix[:, :1]).flatten()

    if errors.ndim != 2 or errors.shape[1] < 2:
        return {}
    values, derivatives = with_jacobian(differences, point)
    own = uncertainty.standard_errors(derivatives)
    if not (errors[:, 1:].flatten().numpy() > _FAR_BETTER * own).any():
        return {}
    labels = [f"{name}[{i}][{j}] - {name}[{i}][0]" for i in range(len(errors)) for j in range(1, errors.shape[1])]
    ends = (values + side * uncertainty.critical_value * own for side in (-1, 1))
    return dict(zip(labels, map(tuple, np.column_stack([values, own, *ends]).tolist()), strict=True))


def _warn_of_unidentified_start(parameters: ParameterVector, errors: Float[Tensor, " d"]) -> None:
    if names := [name for name, error in zip(parameters.dynamics.state_names, errors, strict=True) if error.isinf()]:
        warn(
            f"the data cannot identify the start of {', '.join(names[:8])}: other values fit as well, and advice would "
            "rest on this one. Give initial_state, or observe more states."
        )


def _why_no_effect(parameters: ParameterVector, name: str, states: Float[Tensor, "rows d"]) -> str:
    """Return a likely reason why no observation depends on a parameter, or an empty string."""
    dynamics = parameters.dynamics
    empty = [state for state, values in zip(dynamics.state_names, states.T, strict=True) if not values.any()]
    if empty:
        start = tensors.describe(states[0], dynamics.state_names)
        return f" From the start ({start}), {', '.join(empty[:4])} stays empty. Set fit.initial_state=true."
    if is_built_in(dynamics) or name in parameters.of_reports:
        return ""
    return f" If it should, have forward() read self.{name} itself, not a value worked out from it earlier."


def positive_interval(value: Tensor, half_width: Tensor) -> Tensor:
    """Return an interval for a positive quantity. It is symmetric on a logarithmic scale, unless it would reach 0."""
    if half_width < value:
        return torch.stack([value * (-half_width / value).exp(), value * (half_width / value).exp()])
    return torch.stack([0 * value, value + half_width])


def scale_estimate(uncertainty: Uncertainty) -> dict[str, Derived]:
    """Return the standard deviation of the log errors, with its standard error and its chi-squared interval."""
    from scipy.special import chdtri

    scale, dof = uncertainty.dispersion**0.5, uncertainty.dof
    low, high = (
        torch.nan if uncertainty.misfit else scale * (dof / chdtri(dof, tail)) ** 0.5 for tail in (0.025, 0.975)
    )
    return {SCALE: (scale, scale / (2 * dof) ** 0.5, float(low), float(high))}
