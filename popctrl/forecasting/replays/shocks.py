"""A replay by shocks: the disturbances under which a model reproduces its records."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.algorithm import shock_between
from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.core.step import explains
from popctrl.data.completeness.of_records import with_completeness
from popctrl.data.records import Records
from popctrl.disturbances.base import Disturbance, Shocks
from popctrl.dynamics.base import Dynamics, is_state, metadata
from popctrl.dynamics.fitted import require_step
from popctrl.dynamics.schedules import predict
from popctrl.forecasting.filtering.first_guess import first_state
from popctrl.observations.reports import Reports
from popctrl.probes.components import Use, probe_model

_LARGE_MEAN, _LARGE_ONCE = 0.05, 0.25  # a warning is due if the mean or the maximum of gamma is above these
_MOSTLY_KEPT, _NEARLY_ALL_KEPT = 0.5, 0.95  # a product of (1 - gamma) under these brings a warning, or a note


class ObservedDisturbance(Disturbance):
    """The shocks gamma and w under which the recorded controls give the recorded states.

    gamma is the smallest value that keeps w in the simplex. With `growing`, the totals are a population that only gains
    members, and `gamma = (N' - N) / N'` wherever that can explain the step. Off the simplex, gamma is 1 and w is the
    model's prediction error. After the end of the records there are no shocks.

    The shocks are computed from the levels (prevalence), after undoing the partial and late reporting that
    `observation` describes. Counts of new cases only serve to estimate a start that the first row does not give.

    Attributes:
        states: the recorded states, with the model's predictions in the place of entries that were not observed.
        predicted: the model's step from each of those states but the last.
        levels: the records, with partial and late reporting undone.
    """

    states: Float[Tensor, "rows d"]
    is_replay = True  # so a scenario draws no noise on top of it

    @torch.no_grad()
    def __init__(
        self, dynamics: Dynamics, records: Records, growing: bool = False, observation: Reports | None = None
    ) -> None:
        super().__init__()
        records, reports = with_completeness(dynamics, records, observation or Reports())
        require_step(dynamics, records.step)
        probe_model(dynamics, Use.AGAIN)
        reports.require_names(records.counted(dynamics), records.signals)
        if validate.flag("data.growing", growing) and not records.on_simplex:
            raise SettingError("data.growing", "is for a model of shares. This one's states may grow as they are.")
        if growing and not records.are_counts:
            raise SettingError("data.growing", "shares carry no totals. Give counts, or data.population as a column.")
        if (
            records.completeness is not None
            and (records.completeness.shares[:, : len(dynamics.state_names)] != 1).any()
        ):
            warn(
                "levels that are still filling are divided by their completeness and then taken as exact, so the last "
                "shocks hold their error. To weigh them by how sure they are, set estimator.drift=[beta]."
            )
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
        self.predicted, self.levels = predicted, records
        if dynamics.on_simplex:
            self._recover(records, predicted, growing)
        else:
            self.gamma, self.w = torch.ones_like(records.totals[1:]), self.states[1:] - predicted
        _note_unobserved(dynamics, records, self.states[0])
        self.calendar, self.is_inferred = records.calendar, not growing

    def _recover(self, records: Records, predicted: Float[Tensor, "steps d"], growing: bool) -> None:
        """Set gamma and w for a model on the simplex, from its one-step predictions."""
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
        _warn_of_large_shocks(records, self.gamma.where(gamma != growth, 0))

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        missing = horizon - len(self.gamma)
        return pad(self.gamma, (0, missing)), pad(self.w, (0, 0, 0, missing))


def _note_unobserved(dynamics: Dynamics, records: Records, start: Float[Tensor, " d"]) -> None:
    """Tell the user how much of the replay is the model's own prediction, for lack of observed levels."""
    incomplete = records.open_rows()
    count = f"{int(incomplete.sum())} of {len(incomplete)} rows"
    hidden = records.values[0].isnan().nonzero().flatten()
    assumed = tensors.describe(start[hidden], [dynamics.state_names[k] for k in hidden]) if len(hidden) else ""
    is_fitted = metadata(dynamics).fitted_start is not None
    source = "the fit's start, which holds if the table begins as the fit's did" if is_fitted else "the model's own"
    at_first = f" It begins with {assumed}: {source}." * bool(assumed)
    if records.observables:
        warn(
            f"the column(s) of {', '.join(records.observables)} have no effect after the start, as a replay by shocks "
            "follows only the levels of single states. To follow them too, name a parameter in estimator.drift."
        )
    if records.arrivals is not None and records.values.isnan().all():
        warn(
            "the table counts new cases, and no level. The cases only set the start: from there the trajectory "
            "is the model's own, with no shocks. To follow them all, set estimator.drift=[beta]."
        )
        return
    if records.arrivals is not None:
        warn(
            "the cases of data.new and data.cumulative have no effect after the start, as the trajectory follows "
            "the table's levels. To follow the cases too, set estimator.drift=[beta]."
        )
    if incomplete.any() and not records.on_simplex:
        note(f"{count} do not give every state. The model predicts the rest.{at_first}")
    elif incomplete.any() and is_fitted:
        note(f"{count} do not give every share. The model divides the remainder among the others.{at_first}")
    elif incomplete.any():
        note(
            f"{count} do not give every share. The remainder is divided among the unobserved states as the model "
            "predicts. If the first row is used as the start, its first unobserved state takes the whole remainder."
        )


def _warn_of_large_shocks(records: Records, gamma: Float[Tensor, " steps"]) -> None:
    """Warn if the shocks are so large that they, and not the model, decide the result of a counterfactual.

    Each step keeps the share 1 - gamma of the simulated population, so the product of those shares is what matters.
    """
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
        replaced = f"{1 - kept:.0%} of a counterfactual's population"
        note(f"The product of (1 - gamma) is {kept:.2g}: shocks replace {replaced}.")
