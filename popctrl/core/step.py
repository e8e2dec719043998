"""One step of x' = (1 - gamma) f(x, u) + inflow, forwards and backwards.

The inflow is the product gamma w. Nothing needs w alone, and dividing by a tiny gamma would
amplify rounding. For a system on R^n, gamma is 0 and the inflow is the additive disturbance.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.shapes import Control, CostFunction, Scalar, State


@dataclass(frozen=True)
class Report:
    """What comes in after a step.

    Attributes:
        values: the levels, then the counts of arrivals, as shares. NaN is missing.
        goes_on: the series whose part of this step is added to a later report, as a day's is to a week's.
        sample: the size of the random sample from which the levels come, if they come from one.
        completeness: for counts that are still filling, the share that is in. `values` are already divided by it.
        log_sd: the standard deviation of a relative error: for a count, that of its completeness, and for a signal of
            unknown scale, all its noise. NaN gives none. A checkpoint keeps neither this nor `completeness`.
    """

    values: Float[Tensor, "*batch k"]
    goes_on: Bool[Tensor, " k"] | None = None
    sample: float | None = None
    completeness: Float[Tensor, " k"] | None = None
    log_sd: Float[Tensor, " k"] | None = None


@dataclass(frozen=True)
class Step:
    """All that a policy learns from one step.

    Attributes:
        state: where the step began.
        control: what was applied, which need not be what the policy chose.
        cost: the step's cost, as a function of any state and control. Under bandit feedback a call is an error.
        next_state: where the step ended.
        gamma: the shock's strength. Leave it out where it was not observed: GPC then takes the smallest one that
            explains the step, and the planner counts what it missed as an error of its model.
        holds: whether the control will stand for the next step too.
        inferred: whether the shock was worked out from a table or from estimates, and so may be mere noise.
        report: what came in. With one, the two states tell nothing, and an estimator reads that instead.
        replayed: whether the control came from a record, so that a planner need not plan yet.
        paid: under bandit feedback, the cost that was charged for this step. Otherwise it is None.
        stopped: under a stopping condition, the replicates that have stopped, with this step or before. From then on
            they stand still, and their controls are not played.
    """

    state: State
    control: Control
    cost: CostFunction
    next_state: State
    gamma: Scalar | float = 0.0
    holds: bool = False
    inferred: bool = False
    report: Report | None = None
    replayed: bool = False
    paid: Scalar | None = None
    stopped: Bool[Tensor, "*batch"] | None = None


class CheckedStep(Step):
    """One from the online loop, whose tensors a policy need not check again."""


def disturb(predicted: State, gamma: Scalar, inflow: State) -> State:
    return (1 - gamma).unsqueeze(-1) * predicted + inflow


def explains(gamma: Scalar, predicted: State, observed: State) -> Bool[Tensor, "*batch"]:
    """Whether a shock of this strength, with w in the simplex, can lead from `predicted` to `observed`."""
    shortfall = (1 - gamma).unsqueeze(-1) * predicted - observed
    return (shortfall.amax(-1) <= 1e3 * torch.finfo(observed.dtype).eps) & (gamma >= 0)
