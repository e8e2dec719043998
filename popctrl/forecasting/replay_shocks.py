"""The shocks that make a model reproduce a record."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.algorithm import shock_between
from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import Severity, note, taking_notes, warn
from popctrl.core.step import explains
from popctrl.data.records import Records
from popctrl.disturbances.base import Disturbance, Shocks
from popctrl.dynamics.base import Dynamics, is_state
from popctrl.dynamics.fitted import likely_start, require_step
from popctrl.dynamics.schedules import predict
from popctrl.fitting.fit import fit, usual_likelihood
from popctrl.fitting.initial_state import needed_seed
from popctrl.observations.reports import Reports

_LARGE_MEAN, _LARGE_ONCE = 0.05, 0.25  # of gamma
_MOSTLY_KEPT, _NEARLY_ALL_KEPT = 0.5, 0.95  # of the product of (1 - gamma): under them come a warning, and a note
_FEWEST_ROWS = 3  # from which no start is estimated


class ObservedDisturbance(Disturbance):
    """The gamma and w under which the controls of the `records` give their shares. After them it is calm.

    gamma is the smallest that keeps w in the simplex. With `growing`, the totals are a population
    that only gains members, and `gamma = (N' - N) / N'` wherever that can explain the step. Off the
    simplex, gamma is 1 and w is what the model missed.

    The shocks follow the levels, scaled up and moved back as the `observation` says. Counts of new cases serve
    only to estimate a start that the first row does not give.

    Attributes:
        states: the recorded shares, with the model's help where some were not observed.
    """

    states: Float[Tensor, "rows d"]

    @torch.no_grad()
    def __init__(
        self, dynamics: Dynamics, records: Records, growing: bool = False, observation: Reports | None = None
    ) -> None:
        super().__init__()
        reports = Reports() if observation is None else observation
        require_step(dynamics, records.step)
        reports.require_names(records.counted(dynamics))
        if validate.flag("data.growing", growing) and not records.on_simplex:
            raise SettingError("data.growing", "is for a model of shares. This one's states may grow as they are.")
        if growing and not records.are_counts:
            raise SettingError("data.growing", "shares carry no totals. Give counts, or data.population as a column.")
        reported, records = records, records.as_states(dynamics, reports)
        states, predictions = [first_state(dynamics, reported, records, reports)], []
        for row, control in enumerate(records.controls):
            predictions.append(predict(dynamics, row + 1, states[-1], control))
            if not is_state(dynamics, predictions[-1]):
                state = tensors.describe(states[-1], dynamics.state_names)
                failure = "leaves the simplex" if dynamics.on_simplex else "gives no finite state"
                raise SettingError("data.path", f"the model {failure} from the row of {records.times[row]} ({state}).")
            if row + 1 < len(records.times):
                states.append(records.shares(row + 1, predictions[-1]))
        self.states, predicted = torch.stack(states), torch.stack(predictions)[:-1]
        if dynamics.on_simplex:
            self._recover(records, predicted, growing)
        else:
            self.gamma, self.w = torch.ones_like(records.totals[1:]), self.states[1:] - predicted
        self._report(records)
        self.calendar, self.is_inferred = records.calendar, not growing

    def _recover(self, records: Records, predicted: Float[Tensor, "steps d"], growing: bool) -> None:
        gamma = torch.zeros_like(records.totals[1:])
        if growing:
            gamma = records.totals.diff() / records.totals[1:]
            failed = [records.times[row] for row in np.flatnonzero(~explains(gamma, predicted, self.states[1:]))]
            if failed:
                note(
                    f"Growth cannot explain {len(failed)} of {len(gamma)} steps (from {', '.join(failed[:8])}"
                    f"{', ...' * (len(failed) > 8)}). They fall back to the smallest gamma that does."
                )
        growth, (gamma, inflow) = gamma, shock_between(predicted, self.states[1:], gamma)
        mass = inflow.sum(-1, keepdim=True)
        self.gamma, self.w = gamma * (mass[:, 0] > 0), torch.where(mass > 0, inflow / mass, 0)
        _note_pull(records, self.gamma.where(gamma != growth, 0))

    def _report(self, records: Records) -> None:
        filled = records.open_rows()
        if records.arrivals is not None and records.values.isnan().all():
            warn(
                "the table counts new cases, and no level. They set the start alone: the course from there "
                "is the model's own, with no shocks. To follow them all, set estimator.drift=[beta]."
            )
            return
        if not records.on_simplex:
            if filled.any():
                note(f"{int(filled.sum())} of {len(filled)} rows do not give every state. The model predicts the rest.")
            return
        if filled.any():
            note(
                f"{int(filled.sum())} of {len(filled)} rows do not give every share. The model's prediction divides "
                "what is not observed; in a first row that is taken as it is, the first such state takes it all."
            )

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        missing = horizon - len(self.gamma)
        return pad(self.gamma, (0, missing)), pad(self.w, (0, 0, 0, missing))


def first_state(dynamics: Dynamics, records: Records, levels: Records, reports: Reports) -> Float[Tensor, " d"]:
    """The first row of `levels`, which are the records as states.

    It is estimated if that is empty, or leaves a model idle that no later row would set going.
    """
    if not dynamics.on_simplex:
        return levels.shares(0, likely_start(dynamics))
    if levels.values[0].isfinite().any():
        first = levels.start(dynamics)
        seed = needed_seed(dynamics, records, reports, first)
        if seed is None or levels.values[:, seed.direction > 0].isfinite().any() or len(records.times) <= _FEWEST_ROWS:
            return first
    likelihood = usual_likelihood(dynamics, records, reports)
    try:
        with taking_notes([]):
            found = fit(dynamics, records, [], likelihood=likelihood, observation=reports)
    except SettingError as error:
        problem = f"its first row gives no start, and none can be estimated: {error.problem}"
        raise SettingError("data.path", problem) from None
    start = tensors.describe(found.states[0], dynamics.state_names)
    note(f"The first row does not give the start, so that is estimated from all rows: {start}.")
    if found.misfit and levels.values.isnan().all():
        note(f"the curve misses the data, so the present state is not to be trusted. {found.misfit}", Severity.CRITICAL)
    return found.states[0]


def _note_pull(records: Records, gamma: Float[Tensor, " steps"]) -> None:
    """Each step keeps 1 - gamma of a counterfactual's own population, so what counts is the product."""
    kept = float((1 - gamma).prod())
    if kept < _MOSTLY_KEPT or (len(gamma) and (gamma.mean() > _LARGE_MEAN or gamma.max() > _LARGE_ONCE)):
        warn(
            f"gamma is large (mean {gamma.mean():.2g}; {gamma.max():.2g} after "
            f"{records.times[int(gamma.argmax())]}). The product of (1 - gamma) is {kept:.2g}: by the end, shocks have "
            f"replaced {1 - kept:.0%} of a counterfactual's population, so it may do what the model's flows forbid, "
            "such as lose immunity. A poor model does this, and so does noise in small counts. Fit the model first, "
            "or take a shorter range."
        )
    elif kept < _NEARLY_ALL_KEPT:
        note(
            f"The product of (1 - gamma) is {kept:.2g}: shocks replace {1 - kept:.0%} of a counterfactual's population."
        )
