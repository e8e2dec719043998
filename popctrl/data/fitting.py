"""Estimating a model's parameters from records, by autograd through the rollout."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.autograd import recording, tall_jacobian
from popctrl.core.errors import SettingError, note
from popctrl.core.randomness import stream
from popctrl.core.shapes import VectorLike
from popctrl.data.likelihoods import ASSUMPTIONS, Likelihood
from popctrl.data.records import Records
from popctrl.data.unknowns import INITIAL_STATE, Unknown, Unknowns, Vector
from popctrl.dynamics.base import Dynamics, checked_state, is_state
from popctrl.dynamics.inputs import require_courses, unused_parameters
from popctrl.rollout.sensitivity import linearised

_CANDIDATES = 24  # starting points that are scored; the best few are refined
_REFINED = 2


@dataclass(frozen=True)
class Fit:
    """A fitted model. A standard error is infinite where the data cannot identify the parameter.

    `expected` is in the units of the table. `dispersion` is the residual variance for least
    squares; for the other likelihoods it is Pearson's, which is near 1 if they hold.
    """

    dynamics: Dynamics
    parameters: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    states: Float[Tensor, "rows d"]
    expected: Float[Tensor, "rows d"]
    rmse: float
    dispersion: float
    converged: bool
    assumptions: str


class _Objective:
    def __init__(self, unknowns: Unknowns, likelihood: Likelihood, first: Tensor) -> None:
        self.unknowns, self.likelihood, self.first = unknowns, likelihood, first

    def states(self, vector: Vector) -> Float[Tensor, "rows d"]:
        fitted = self.unknowns.install(vector)
        controls = self.likelihood.records.controls[:-1]
        return linearised(self.unknowns.dynamics, self.first if fitted is None else fitted, controls)

    def cells(self, vector: Vector) -> Float[Tensor, " cells"]:
        states = self.states(vector)
        cells = self.likelihood.expected(states)[self.likelihood.used]
        return cells if is_state(self.unknowns.dynamics, states).all() else cells * torch.nan

    @torch.no_grad()
    def residuals(self, point: np.ndarray) -> np.ndarray:
        return self.likelihood.residuals(self.cells(torch.from_numpy(point)).numpy())[0]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        cells, slopes = _with_jacobian(self.cells, point)
        return self.likelihood.residuals(cells)[1][:, None] * slopes


@recording()
def _with_jacobian(function: Callable[[Vector], Tensor], point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    vector = torch.tensor(point, requires_grad=True)
    values = function(vector)
    return values.detach().numpy(), tall_jacobian(values, [vector]).nan_to_num(0, 0, 0).numpy()


def fit(
    dynamics: Dynamics,
    records: Records,
    parameters: Sequence[str],
    *,
    likelihood: str = "least_squares",
    initial_state: VectorLike | None = None,
    fit_initial_state: bool = False,
    bounds: Mapping[str, Sequence[float]] | None = None,
    seed: int = 0,
) -> Fit:
    """Estimate the named attributes of `dynamics`, which is left as it was. Doubts are raised as `PopctrlWarning`s.

    The model runs without shocks from `initial_state`, by default the first row, under the recorded
    controls. `likelihood` is "least_squares", "poisson" or "multinomial". Each parameter stays
    within the model's `parameter_ranges`, and within `bounds`.
    """
    from scipy.optimize import least_squares

    require_courses(dynamics, max(1, len(records.times) - 1))
    if unused := unused_parameters(dynamics):
        note(f"Neither the model nor an input uses the parameter(s) {', '.join(unused)}. Check the spelling.")
    free_start = validate.flag("initial_state", fit_initial_state)
    first = (
        records.start(dynamics) if initial_state is None else checked_state(dynamics, "initial_state", initial_state)
    )
    if initial_state is None and records.values[0].isnan().sum() > dynamics.on_simplex:
        note(
            f"The first row does not give every state; the start is taken as "
            f"{tensors.describe(first, dynamics.state_names)}."
        )
    unknowns = Unknowns(dynamics, parameters, bounds, Unknown.of_start(first, records) if free_start else None)
    model = Likelihood(likelihood, records, skip_first_row=initial_state is None and not free_start)
    if model.independent_cells <= len(unknowns.start):
        raise SettingError(
            "parameters",
            f"{len(unknowns.start)} unknowns need more than the table's {model.independent_cells} observations.",
        )
    objective = _Objective(unknowns, model, first)
    limits = (unknowns.low.numpy(), unknowns.high.numpy())
    tolerances = {"ftol": 1e-12, "xtol": 1e-12, "gtol": None}
    with np.errstate(all="ignore"):
        results = [
            least_squares(
                objective.residuals, start, objective.jacobian, limits, x_scale="jac", max_nfev=200, **tolerances
            )
            for start in _starts(objective, validate.integer("seed", seed, 0))
        ]
    best = min(results, key=lambda result: result.cost)
    if not best.success:
        note("Warning: the fit did not converge. Give better starting values, or fit fewer parameters.")
    return _summarise(dynamics, objective, best.x, bool(best.success), free_start)


def _starts(objective: _Objective, seed: int) -> list[np.ndarray]:
    """The model's own values, and the best of some that are several times larger or smaller."""
    unknowns, rng = objective.unknowns, stream(seed, "fit")
    given, low, high = unknowns.start.numpy(), unknowns.low.numpy(), unknowns.high.numpy()
    logits = np.array([unknowns.parts[name].stochastic for name in unknowns.owners])
    draws = rng.normal(size=(_CANDIDATES, len(given)))
    others = np.where(logits, given + draws, np.where(given == 0, draws / 10, given * np.exp(1.5 * draws)))
    # A start on a bound leaves the trust region no room.
    margin = 1e-3 * np.minimum(high - low, np.where(given == 0, 1, abs(given)))
    points = np.clip([given, *others], low + margin, high - margin)
    scores = np.array([np.square(objective.residuals(point)).sum() for point in points])
    order = [0, *(1 + np.argsort(scores[1:]))[:_REFINED]]
    usable = [points[k] for k in order if np.isfinite(scores[k])]
    if not usable:
        failure = "leaves the simplex" if unknowns.dynamics.on_simplex else "is not finite"
        raise SettingError("parameters", f"the model {failure} at every starting value. Try `popctrl check`.")
    return usable


def _summarise(dynamics: Dynamics, objective: _Objective, point: np.ndarray, converged: bool, free_start: bool) -> Fit:
    unknowns, model, vector = objective.unknowns, objective.likelihood, torch.from_numpy(point)
    cells, slopes = _with_jacobian(objective.cells, point)
    variance = model.residuals(cells)[2]
    if model.name != "least_squares" and ((cells <= 1e-99) & (model.observed > 0)).any():
        raise SettingError(
            "initial_state",
            "the model gives 0 where the table has a count: a zero share stays zero. Set fit.initial_state=true.",
        )
    dispersion = float((np.square(cells - model.observed) / variance).sum() / (model.independent_cells - len(point)))
    root, blind = _covariance_root(slopes / np.sqrt(variance)[:, None])
    if model.name == "least_squares":
        root = root * dispersion**0.5
    elif dispersion > 2:
        note(
            f"Warning: the counts vary {dispersion:.3g} times as much as a {model.name} model allows. "
            f"Multiply the standard errors by {dispersion**0.5:.2g} to allow for that."
        )
    values = {name: value.detach() for name, value in unknowns.values(vector).items() if name != INITIAL_STATE}
    errors = {}
    for name, value in values.items():
        mine = np.array([owner == name for owner in unknowns.owners])
        chain = _with_jacobian(lambda v, name=name: unknowns.values(v)[name].flatten(), point)[1]  # type: ignore[misc]
        error = np.where(abs(chain) @ blind > 0, np.inf, np.linalg.norm(chain @ root, axis=1))
        errors[name] = torch.from_numpy(error).reshape(value.shape)
        _warn(name, value, errors[name], slopes[:, mine], _on_bound(unknowns, point)[mine])
    with torch.no_grad():
        states = objective.states(vector)
    expected = model.expected(states)[:, :-1]
    start = "" if free_start else "; the initial state is exact"
    return Fit(
        unknowns.fitted(dynamics, vector),
        values,
        errors,
        states,
        expected,
        float((expected - model.records.values).square().nanmean().sqrt()),
        dispersion,
        converged,
        f"Standard errors assume that the model is right and has no shocks; {ASSUMPTIONS[model.name]}{start}; "
        "and the sample is large.",
    )


def _covariance_root(weighted: Float[np.ndarray, "cells unknowns"]) -> tuple[np.ndarray, np.ndarray]:
    """R with R R^T the inverse of the Fisher information, and which unknowns the data leave free."""
    norms = np.linalg.norm(weighted, axis=0)
    norms[norms == 0] = 1
    _, strengths, directions = np.linalg.svd(weighted / norms, full_matrices=False)
    felt = strengths > 1e-7
    return (directions[felt] / strengths[felt, None] / norms).T, np.linalg.norm(directions[~felt], axis=0) > 1e-3


def _on_bound(unknowns: Unknowns, point: np.ndarray) -> np.ndarray:
    return np.isclose(point, unknowns.low.numpy(), atol=1e-10) | np.isclose(point, unknowns.high.numpy(), atol=1e-10)


def _warn(name: str, value: Tensor, error: Tensor, slopes: np.ndarray, on_bound: np.ndarray) -> None:
    if not slopes.any():
        note(
            f"Warning: the data cannot identify {name}: nothing that was observed depends on it. "
            f"If it should, have forward() read self.{name} itself, not a value worked out from it earlier."
        )
    elif error.isinf().any():
        note(f"Warning: the data cannot identify {name}: other values fit as well. Fix one, or observe more states.")
    elif on_bound.any():
        note(f"Warning: {name} ended on a bound of its range, so its standard error does not hold.")
    elif (error > value.abs()).any():
        note(f"Warning: the data barely identify {name}: its standard error is larger than the estimate.")
