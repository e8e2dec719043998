"""The scenario in which a rule is tuned. It has the rule's model, and the run's distributions but none of its draws."""

from collections.abc import Mapping

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import muted, note, warn
from popctrl.core.randomness import PrivateSeed, seeded, stream
from popctrl.core.shapes import Control, State
from popctrl.disturbances.base import Disturbance
from popctrl.dynamics.base import Dynamics, arrivals
from popctrl.dynamics.noise.formulas import has_noise, noisy_values, require_in_range
from popctrl.dynamics.observables import selector
from popctrl.dynamics.schedules import Schedules
from popctrl.dynamics.strengths import STRENGTHS, StrengthMap, with_strengths
from popctrl.estimators.base import Estimator
from popctrl.estimators.priors import REPORTING, Priors, scaled
from popctrl.rollout.by_row import by_row
from popctrl.simulation.copies import tiled, tiled_rows
from popctrl.simulation.scenario import Scenario

SEARCH_SEED, VALIDATION_SEED, _PROBE_SEED = PrivateSeed(0), PrivateSeed(1), PrivateSeed(2)
_PROBES = 16


class TuningScenario(Scenario):
    """A scenario whose replicates may differ in all that an estimator's priors leave uncertain."""

    _values: Schedules | None = None  # of the uncertain and the noisy parameters, once priors have been drawn
    _has_priors = False
    _strengths: tuple[StrengthMap, Dynamics] | None = None  # where they are uncertain, with the model that lacks them

    @classmethod
    def of(
        cls,
        run: Scenario,
        model: Dynamics,
        disturbance: Disturbance | None,
        estimator: Estimator | None,
        seed: PrivateSeed,
        draws: int,
    ) -> "TuningScenario":
        """Return the `run`'s problem on this `model`, without its hidden inputs, and with so many draws of the seed."""
        with muted(), seeded(seed, "scenario"):
            scenario = cls(
                model,
                run.cost,
                run.horizon,
                initial_state=run.stated_start[0],
                disturbance=disturbance,
                replicates=draws,
                seed=seed,
                limits=run.limits,
                population=run.population,
                observation=None if run.observation_model is None else run.observation_model.reports,
            )
            if (guess := getattr(estimator, "start", None)) is not None and scenario.observation_model is not None:
                scenario.stated_start = guess.expand_as(scenario.stated_start).clone()
            if isinstance(priors := getattr(estimator, "priors", None), Priors):
                scenario._draw_priors(priors, getattr(estimator, "drift_size", None))
        return scenario.to(run.initial_state)

    def _draw_priors(self, priors: Priors, drift_size: float | None) -> None:
        """Give each replicate its own parameters, strengths, share reported and start. A drift is a random walk."""
        factors = {}
        signals = self.observation_model.signal_names if self.observation_model else ()
        sds = {name: sd for name, sd in priors.parameters.items() if name not in signals}
        for name, sd in sds.items():
            normals = self._normals(name, self.horizon if name in priors.drifting and drift_size else 1)
            factors[name] = (sd * normals[:, :1] + (drift_size or 0) * (normals.cumsum(1) - normals[:, :1])).exp()
        own = scaled(self.dynamics, factors, 1, self.horizon)
        own = {name: values.expand(-1, self.horizon, *values.shape[2:]) for name, values in own.items()}
        noisy = noisy_values(self.dynamics, self.noise, own=own)
        require_in_range(self.dynamics, noisy)
        self._values = own | noisy
        if (strengths := priors.strengths) is not None:
            by_step = {name: factor.expand(-1, self.horizon) for name, factor in factors.items()}
            self._values[STRENGTHS], self._strengths = strengths.vector(by_step), (strengths.map, self.dynamics)
            self.dynamics = with_strengths(self.dynamics, strengths.map)
        if REPORTING in factors and (reports := self.observation_model) is not None:
            shares = (reports.reporting * factors[REPORTING][:, :1]).clamp(max=1)
            self.observation_model = reports.with_estimates(shares.masked_fill(reports.is_scaled, 1))
        starts = self._drawn_starts(priors.starts)
        if self.individuals is not None:
            starts = torch.stack([self.individuals.rounded(self.dynamics, start) for start in starts])
        self.initial_state = starts
        self._has_priors = any(sds.values()) or any(priors.starts.values()) or bool(drift_size)

    def _at_strengths(self, t: int, u: Control) -> tuple[Dynamics, Control, dict[str, Tensor]]:
        """Return the model, the control and the parameters that give step t its flows and its arrivals."""
        values = self.parameters_at(t)
        if self._strengths is None:
            return self.dynamics, u, values
        strength_map, model = self._strengths
        return model, strength_map(u, values.pop(STRENGTHS)), values

    def arrivals(self, t: int, x: State, u: Control) -> State:
        model, acting, values = self._at_strengths(t, u)
        return by_row(model, x, acting, values, arrivals)

    def drawn(self, t: int, x: State, u: Control) -> tuple[State, State | None]:
        assert self.individuals is not None
        model, acting, values = self._at_strengths(t, u)
        return self.individuals.step(model, t, x, acting, self.gamma[:, t - 1], self.inflow[:, t - 1], values)

    def _normals(self, name: str, count: int) -> Float[Tensor, "replicates count"]:
        return torch.from_numpy(stream(self.seed, f"prior of {name}").standard_normal((self.replicates, count)))

    def _drawn_starts(self, sds: Mapping[str, float]) -> State:
        """Return the stated start, with each uncertain share times a factor. A later name outranks an earlier one."""
        logs = torch.zeros_like(self.stated_start)
        for name, sd in sds.items():
            logs = (sd * self._normals(name, 1)).where(selector(self.dynamics, "unknown", name) > 0, logs)
        starts = self.stated_start * logs.exp()
        return starts / starts.sum(-1, keepdim=True) if sds and self.dynamics.on_simplex else starts

    def parameters_by_step(self) -> Schedules:
        return super().parameters_by_step() if self._values is None else self._values

    @property
    def is_random(self) -> bool:
        """Whether two replicates may differ under one rule."""
        reports = None if self.observation_model is None else self.observation_model.reports
        is_drawn = self.individuals is not None or (reports is not None and bool(reports.dispersion or reports.error))
        differs = any((each != each[:1]).any() for each in (self.gamma, self.inflow, self.cost_weights))
        return is_drawn or differs or self._has_priors or has_noise(self.dynamics)

    def tiled(self, draws: int, copies: int) -> "TuningScenario":
        """Return a scenario with so many `copies` of the first `draws` replicates, one copy after the other."""
        trial, rows = tiled(self, draws, copies), tiled_rows(draws, copies)
        vars(trial)["_values"] = {name: own[rows] for name, own in self.parameters_by_step().items()}
        if (reports := self.observation_model) is not None and reports.reporting.ndim > 1:
            trial.observation_model = reports.with_estimates(reports.reporting[rows])
        return trial


def known_disturbance(run: Scenario) -> Disturbance | None:
    """Return the run's disturbance if a policy may know it, or else None, with a note.

    A policy may know a distribution of shocks. It may not know a sequence that would be the same in every draw.
    """
    source = run.disturbance
    if not hasattr(source, "rehearse"):  # an adversary has no distribution
        with muted(), seeded(_PROBE_SEED, "scenario"):
            drawn = [source(run.horizon, stream(_PROBE_SEED, "disturbance", k)) for k in range(_PROBES)]
        gamma, w = (torch.stack([torch.as_tensor(each) for each in part]) for part in zip(*drawn, strict=True))
        shocks = torch.cat([gamma.unsqueeze(-1), gamma.unsqueeze(-1) * w], -1)
        if (shocks != shocks[:1]).any() or (shocks == shocks[:, :1]).all():
            return source
    note(
        f"The rule is tuned without the shocks of {type(source).__name__}. They are one given sequence, so a rule that "
        "was tuned on them would have seen the future."
    )
    return None


def note_undrawn_priors(run: Scenario, estimator: Estimator | None) -> None:
    """Tell the user what is uncertain to an estimator, but cannot be drawn for a tuning."""
    if estimator is None:
        return
    if not isinstance(priors := getattr(estimator, "priors", None), Priors):
        warn(f"{type(estimator).__name__} declares no priors, so the rule is tuned as if its model were right.")
        return
    for signal in run.observation_model.signal_names if run.observation_model else ():
        if signal in priors.parameters:
            warn(f"the rule is tuned as if the scale of {signal} were known to be that of observation.scale, or 1.")
    if priors.drifting and getattr(estimator, "drift_size", None) is None:
        warn(
            f"the rule is tuned as if {', '.join(priors.drifting)} kept its first value, as the size of the drift is "
            "not known beforehand. Give estimator.drift_size."
        )
