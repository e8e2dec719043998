"""What every estimator provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.components import Component
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, Controls, State
from popctrl.core.step import Report
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import Draws, draw_size
from popctrl.dynamics.schedules import Schedules
from popctrl.dynamics.strengths import STRENGTHS, with_strengths
from popctrl.estimators.effects import Strengths
from popctrl.estimators.noise_draws import normals, values_of_members
from popctrl.estimators.priors import scaled
from popctrl.rollout.interface import roll_out

Futures = Float[Tensor, "*batch members n+1 d"]


@dataclass(frozen=True)
class Estimate:
    """The posterior as the `step` begins, as an ensemble of equally likely members. Steps count from 1.

    Attributes:
        states: each member's state.
        factors: for each uncertain parameter, the factor by which each member multiplies the model's own value.
            The uncertain strength of a control is among them, under a name such as "strength of masks".
        is_last: whether no report will follow, so that a plan made now will never be revised.
        strengths: how the factors that are strengths act on the controls, if there are any.
    """

    dynamics: Dynamics
    step: int
    states: Float[Tensor, "*batch members d"]
    factors: Mapping[str, Float[Tensor, "*batch members"]]
    is_last: bool = field(default=False, kw_only=True)
    strengths: Strengths | None = field(default=None, kw_only=True)

    @cached_property
    def state(self) -> State:
        """The members' mean, which is what a policy is shown."""
        return self.states.mean(-2)

    def expected_factors(self, steps: int) -> Mapping[str, Float[Tensor, "*batch n"]]:
        """Return the central forecast of each factor for so many steps."""
        means = {name: factor.log().mean(-1, keepdim=True).exp() for name, factor in self.factors.items()}
        return {name: mean.expand(*mean.shape[:-1], steps) for name, mean in means.items()}

    def model(self, dynamics: Dynamics) -> Dynamics:
        """Return the model, or if the strength of a control is uncertain, a copy that has that as a parameter."""
        return dynamics if self.strengths is None else with_strengths(dynamics, self.strengths.map)

    def courses(self, first: int, steps: int, model: Dynamics | None = None) -> Schedules:
        """Return the central schedule of each uncertain parameter, for `roll_out`. `first` is this step or later.

        The strengths of the controls are among them if they are for a `model` from the method of that name.
        """
        factors = self.expected_factors(first - self.step + steps)
        factors = {name: factor[..., -steps:] for name, factor in factors.items()}
        found = scaled(self.dynamics, factors, first, steps)
        if self.strengths is not None and hasattr(model, STRENGTHS):
            found[STRENGTHS] = self.strengths.vector(factors)
        return found

    def futures(self, controls: Controls) -> Futures:
        """Return each member's states under these controls, the present one first.

        Each member has draws of its own of the model's noise, which are the same under any controls.
        """
        return Estimate.smooth_futures(self, controls.shape[-2])(controls)

    def smooth_futures(self, steps: int) -> Callable[[Controls], Futures]:
        """Return a quick and differentiable stand-in for `futures`, for a search. It may leave out shocks to states."""
        factors, draws = {name: factor.unsqueeze(-1) for name, factor in self.factors.items()}, None
        if size := draw_size(self.dynamics):
            members = self.states.shape[-2]
            each = [normals("futures", ahead, members + members % 2, size)[:members] for ahead in range(steps)]
            draws = torch.stack(each, 1)
        return self._futures_under(factors, draws, steps)

    def _futures_under(
        self, factors: Mapping[str, Float[Tensor, "*batch members #n"]], draws: Draws | None, steps: int
    ) -> Callable[[Controls], Futures]:
        """Return the map from controls to each member's states, under these factors and draws of the model's noise."""
        parameters = scaled(self.dynamics, factors, self.step, steps)
        if draws is not None:
            parameters = values_of_members(self.dynamics, draws, self.step, parameters)

        def futures(controls: Controls) -> Futures:
            controls = controls.unsqueeze(-3)
            acting = controls if self.strengths is None else self.strengths.acting(controls, factors)
            return roll_out(self.dynamics, self.states, acting, parameters=parameters, first_step=self.step)

        return futures

    def futures_of_each(self, plans: Float[Tensor, "plans *batch n m"]) -> Callable[[int], Futures]:
        """Return a function from a plan's index to its `futures`. A subclass may find them all in one run."""
        return lambda index: self.futures(plans[index])


class Estimator(Component):
    """Reads the reports, step by step, and estimates the state and the parameters.

    A subclass writes `reset`, `update` and `forward`, and creates all that it remembers as buffers in `reset`. If the
    constructor has an argument named `dynamics`, `observation` or `population`, the command line fills it in.
    """

    def reset(self, start: State, doubt: Float[Tensor, " d"] | None = None) -> None:
        """Begin a run. `doubt` is for a start that was guessed from a table: the sd of each share's logarithm."""
        raise NotImplementedError(f"{type(self).__name__} must define reset(start, doubt).")

    def update(self, control: Control, report: Report) -> None:
        """Learn from the step that has just ended."""
        raise NotImplementedError(f"{type(self).__name__} must define update(control, report).")

    def forward(self) -> Estimate:
        """Return the estimate for the step that begins now. It must change nothing, and give the same each time."""
        raise NotImplementedError(f"{type(self).__name__} must define forward().")

    def forecast(self, control: Control, blanks: Sequence[Report]) -> Float[Tensor, "*batch members n k"]:
        """Draw the next reports, noise included, under a constant control. The `blanks` say what each will cover."""
        raise SettingError("estimator", f"{type(self).__name__} has no method forecast(), which a backtest needs.")

    def diagnostics(self) -> Mapping[str, float]:
        """Return numbers to watch in TensorBoard."""
        return {}

    def floats_needed(self) -> int:
        """Return about how many numbers one replicate needs in memory."""
        return 0


def require_memory(estimator: Estimator, replicates: int, besides: float = 0) -> None:
    """Refuse an estimator that would not fit into memory, `besides` so many other numbers."""
    validate.memory(
        "estimator",
        replicates * estimator.floats_needed() + besides,
        f"Most of that is for {type(estimator).__name__}, which grows with the states and the reported series, and "
        f"not with the horizon. Report fewer series, {'use fewer replicates, ' * (replicates > 1)}merge states, or "
        "lower estimator.members and give estimator.noise and estimator.shocks, so that it need not learn them.",
    )


def quantiles(values: Tensor, levels: Sequence[float], members: int) -> Float[Tensor, "levels ..."]:
    """Return an ensemble's quantiles over the axis `members`. A member that is NaN counts as the greatest."""
    ordered = values.nan_to_num(torch.finfo(values.dtype).max).sort(members).values.movedim(members, 0)
    places = torch.tensor(levels, dtype=values.dtype) * len(ordered) - 0.5
    below, above = (place.long().clamp(0, len(ordered) - 1) for place in (places.floor(), places.ceil()))
    return ordered[below].lerp(ordered[above], places.frac().clamp(min=0).reshape(-1, *[1] * (values.ndim - 1)))
