"""The scenario: everything about a run except its policy."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol, runtime_checkable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from popctrl.constraints.limits import Limits
from popctrl.core import tensors, validate
from popctrl.core.assignments import Configured
from popctrl.core.errors import PopctrlError, SettingError, under
from popctrl.core.notes import taking_notes, warn
from popctrl.core.randomness import PrivateSeed, seeded, stream
from popctrl.core.shapes import Control, Controls, Series, State, States, VectorLike
from popctrl.costs.base import Cost, Mixture, parameters_read_by, warn_of_frozen_time
from popctrl.costs.formula import present_step
from popctrl.costs.known import KnownCache
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts, holds_at
from popctrl.disturbances.base import Disturbance, NoDisturbance, Shocks
from popctrl.dynamics.base import Dynamics, arrivals, require_sound
from popctrl.dynamics.fitted import start_of_run
from popctrl.dynamics.noise.formulas import described_noise, draw_size, draws_of_run
from popctrl.dynamics.non_negative import after_shock, require_non_negative
from popctrl.dynamics.schedules import Schedules, require_parameters_used, require_schedules, scheduled, values_at
from popctrl.observations.model import ObservationModel
from popctrl.observations.reports import Reports
from popctrl.rollout.by_row import by_row
from popctrl.simulation.edits import numbers_read_once
from popctrl.simulation.individuals import Individuals
from popctrl.simulation.noise import NoisyValues, require_cost_without_noise, warn_of_constant_noise
from popctrl.simulation.trajectory import Trajectory
from popctrl.tables.durations import Calendar


@runtime_checkable
class _Rehearsing(Protocol):
    """A disturbance that chooses its shocks by playing the scenario, which it is given whole but without shocks."""

    def rehearse(self, scenario: "Scenario") -> Iterable[Shocks]: ...


class Scenario(Configured, nn.Module):
    """A control problem: a model, a cost and a horizon, with all that is random drawn in advance.

    Every policy that plays a scenario therefore meets the same costs, shocks and noise.

    Args:
        horizon: the number of steps.
        initial_state: the first state. By default it is the model's own.
        disturbance: the source of the shocks. By default there are none.
        replicates: the number of independent draws. Draw k is the same however many there are.
        seed: the seed of all the draws.
        limits: constraints on the controls and the states.
        population: a number of whole individuals, who move at random. None is the deterministic limit of many.
        observation: what is reported of the state. Policies are then told the start, and later only the reports.
        feedback: "full" shows a policy each cost function after its step, and "bandit" only the cost that it paid.
        hidden_inputs: schedules as for `with_inputs`, of which the policies are not told. The scenario's `dynamics`
            is then a copy that follows them. Build the policies, the cost and the limits with the original, which
            is kept as `nominal_dynamics`.
    """

    initial_state: Float[Tensor, "replicates d"]
    stated_start: Float[Tensor, "replicates d"]  # before it is rounded to individuals
    gamma: Float[Tensor, "replicates horizon"]
    inflow: Float[Tensor, "replicates horizon d"]
    cost_weights: Float[Tensor, "replicates horizon terms"]
    noise: Float[Tensor, "replicates horizon k"]  # the standard normal numbers behind the model's noisy parameters
    _live_settings = ("dynamics",)

    def __init__(
        self,
        dynamics: Dynamics,
        cost: Cost,
        horizon: int,
        *,
        initial_state: VectorLike | None = None,
        disturbance: Disturbance | None = None,
        replicates: int = 1,
        seed: int = 0,
        limits: Limits | None = None,
        population: int | None = None,
        observation: Reports | None = None,
        feedback: str = "full",
        hidden_inputs: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        with under("dynamics"):
            require_sound(dynamics)
        self.horizon = validate.integer("horizon", horizon, 1, validate.MAX_HORIZON)
        self.replicates = validate.integer("replicates", replicates, 1, validate.MAX_REPLICATES)
        self.seed = seed if isinstance(seed, PrivateSeed) else validate.integer("seed", seed, 0)
        self.limits = limits or Limits(dynamics)
        self.limits.require_affordable(horizon)
        self.feedback = validate.choice("feedback", feedback, ("full", "bandit"))
        self.hidden_inputs = validate.mapping("hidden_inputs", hidden_inputs)
        self._nominal = (dynamics,)  # within a tuple it is no submodule, so the state_dict holds one model
        require_schedules(dynamics, horizon)
        if self.hidden_inputs:
            dynamics = scheduled(dynamics, self.hidden_inputs, "hidden_inputs")
            require_schedules(dynamics, horizon, "hidden_inputs")
        self.dynamics, self.cost = dynamics, cost
        self.terms, self.endings = list(cost.terms()), tuple(cost.endings())
        require_parameters_used("dynamics", dynamics, parameters_read_by(cost))
        require_cost_without_noise(cost, dynamics)
        validate.memory("replicates", self.floats_needed(), "Use fewer replicates or a shorter horizon.")
        warn_of_frozen_time(cost, dynamics, horizon)
        start = start_of_run(dynamics, initial_state)
        require_non_negative(dynamics, "initial_state", start)
        self.observation_model = None if observation is None else ObservationModel(dynamics, observation)
        counted = [] if self.observation_model is None else self.observation_model.of_new.nonzero()[:, 0].tolist()
        self.individuals = None if population is None else Individuals(dynamics, population, seed, counted)
        self.population = None if self.individuals is None else self.individuals.population
        source = disturbance or NoDisturbance(dynamics)
        self._given = {"initial_state": initial_state, "disturbance": source, "observation": observation}
        calendar = getattr(source, "calendar", None)  # the shocks of a record have dates
        self.calendar = calendar if isinstance(calendar, Calendar) else None
        self.shocks_are_inferred = getattr(source, "is_inferred", False) is True
        drawn = NoDisturbance(dynamics) if isinstance(source, _Rehearsing) else source
        with under("disturbance"):
            gamma, w = self._checked(drawn(horizon, stream(seed, "disturbance", k)) for k in range(replicates))
        if not (dynamics.on_simplex or gamma.any() or type(source).__module__.startswith("popctrl.")) and w.any():
            warn(
                f"{type(source).__name__} gives gamma = 0 at every step, so its w has no effect. Off the simplex "
                "x' = f(x, u) + gamma w: give gamma = 1 to add w."
            )
        with under("cost"):
            weights = [cost.weights(horizon, stream(seed, "cost", k)) for k in range(replicates)]
            tensors.array("weights", weights[0], [horizon, len(self.terms)])
        self.register_buffer("stated_start", start.repeat(replicates, 1), persistent=False)
        start = start if self.individuals is None else self.individuals.rounded(dynamics, start)
        self.register_buffer("initial_state", start.repeat(replicates, 1))
        if present_step() == 1:  # advice asks the same of the state at which its record ends
            self.require_going(1, start)
        self._set_shocks(gamma, w)
        self.register_buffer("cost_weights", torch.stack(weights).double())
        self._draw_noise(is_replay=getattr(source, "is_replay", False) is True)
        self._known_cache = KnownCache(self.terms, self.endings, horizon)
        self._known_cache.current(dynamics)
        self._read_once = numbers_read_once(dynamics, source, initial_state is not None)
        if isinstance(source, _Rehearsing):
            with under("disturbance"):
                self._set_shocks(*self._checked(source.rehearse(self)))

    def require_going(self, step: int, x: State) -> None:
        """Refuse a stopping condition that holds at the state `x` of the first step that is to be decided."""
        if holds_at(self.endings, self.dynamics, step, x).any():
            raise SettingError(
                "cost.until",
                f"holds already where the decisions begin, at {tensors.describe(x, self.dynamics.state_names)}, so no "
                "step would count. It says when a run stops, and not for how long it goes on.",
            )

    def _draw_noise(self, is_replay: bool) -> None:
        """Draw the model's noise, unless the run replays a table, which holds all the chance that there was."""
        keys = ", ".join(f"noise.{name}" for name in described_noise(self.dynamics))
        if is_replay:
            draws = self.initial_state.new_empty(self.replicates, self.horizon, 0)
        else:
            draws = draws_of_run(self.dynamics, self.horizon, self.replicates, self.seed)
        self.register_buffer("noise", draws, persistent=bool(keys))
        self._noisy_values = None if is_replay else NoisyValues.of(self.dynamics, self.noise, None)
        if keys and not is_replay:
            warn_of_constant_noise(self.dynamics, self.noise)
        elif keys and present_step() == 1:  # advice replays only its past
            warn(f"{keys} is not drawn in a replay, whose table holds what happened. Policies still know the formula.")

    def _set_shocks(self, gamma: Series, w: States) -> None:
        self.register_buffer("gamma", gamma if self.dynamics.on_simplex else torch.zeros_like(gamma))
        self.register_buffer("inflow", gamma.unsqueeze(-1) * w)

    def _is_fixed(self, name: str, value: object) -> bool:
        drops_hidden_inputs = name == "dynamics" and bool(vars(self).get("hidden_inputs"))
        return drops_hidden_inputs or super()._is_fixed(name, value)

    @property
    def nominal_dynamics(self) -> Dynamics:
        """The model without the hidden inputs, which is all that a policy may know of it."""
        return self._nominal[0] if self.hidden_inputs else self.dynamics

    @property
    def disturbance(self) -> Disturbance:
        """What the shocks were drawn from."""
        given: dict[str, Any] = self._given
        return given["disturbance"]

    @property
    def _known(self) -> Float[Tensor, "horizon any"] | None:
        """What the cost reads at each step, such as the time, the inputs and the model's present parameters."""
        known = self._known_cache.current(self.dynamics).running
        return None if known is None else known.to(self.cost_weights)

    @property
    def terminal_and_peak(self) -> TerminalAndPeakCosts:
        return self._known_cache.current(self.dynamics).terminal_and_peak

    def parameters_by_step(self) -> Schedules:
        """Return each noisy parameter's values, shaped (replicates, horizon, *its own), as `roll_out` takes them."""
        if self._noisy_values is None:
            return {}
        if (current := NoisyValues.of(self.dynamics, self.noise, self._noisy_values)) is not self._noisy_values:
            self._noisy_values = current
        return current.values

    def parameters_at(self, t: int) -> dict[str, Tensor]:
        """Return the inputs of step t, and the value of each noisy parameter in each replicate. t counts from 1."""
        drawn = {name: values[:, t - 1] for name, values in self.parameters_by_step().items()}
        return values_at(self.dynamics, t) | drawn

    @property
    def watch(self) -> ObservationModel | None:
        """The released name of `observation_model`, by which programs reach a composed scenario's reports."""
        return self.observation_model

    def warn_of_edits(self) -> None:
        """Warn if a part has been edited in something that the scenario has drawn or copied from it."""
        given: dict[str, Any] = self._given
        now = numbers_read_once(self.dynamics, given["disturbance"], given["initial_state"] is not None)
        if edited := [name for name, value in now.items() if value != self._read_once[name]]:
            warn(
                f"{', '.join(edited)} changed after the Scenario was built, and the Scenario keeps to what it read "
                "then. Build the Scenario anew for the change to take effect."
            )

    def redrawn(self, seed: int, replicates: int) -> "Scenario":
        """Return the same problem with the random draws of this seed. Its notes are not raised again."""
        if (seed, replicates) == (self.seed, self.replicates):
            return self
        with taking_notes([]):
            return self.rebuilt(seed=seed, replicates=replicates)

    def rebuilt(self, **changes: Any) -> "Scenario":
        """Return a new scenario, with these keyword arguments of the constructor in the place of its own."""
        kept: dict[str, Any] = self._given | {"limits": self.limits, "population": self.population}
        kept |= {"feedback": self.feedback, "hidden_inputs": self.hidden_inputs}
        kept |= {"seed": self.seed, "replicates": self.replicates} | changes
        with seeded(kept["seed"], "scenario"):
            return Scenario(self.nominal_dynamics, self.cost, self.horizon, **kept).to(self.initial_state)

    def floats_needed(self) -> int:
        """Return about how many numbers the scenario and one trajectory hold."""
        d, m = len(self.dynamics.state_names), len(self.dynamics.control_names)
        return self.replicates * self.horizon * (4 * d + m + 2 * (len(self.terms) + draw_size(self.dynamics)) + 4)

    def _checked(self, shocks: Iterable[Shocks]) -> tuple[Series, States]:
        """Return gamma and w of all replicates, from the shocks that the disturbance drew for each."""
        shape = [self.horizon, len(self.dynamics.state_names)]
        copies = [(tensors.array("gamma", each[0], shape[:1]), tensors.array("w", each[1], shape)) for each in shocks]
        gamma, w = (torch.stack(part) for part in zip(*copies, strict=True))
        wrong = (gamma < 0) | (gamma > 1) | (tensors.off_simplex(w) & (gamma > 0) & self.dynamics.on_simplex)
        if wrong.any():
            k, step = wrong.nonzero()[0].tolist()
            raise PopctrlError(
                f"step {step + 1} has gamma = {gamma[k, step]:g} and w = {w[k, step].tolist()}; "
                "gamma must be in [0, 1] and w a distribution."
            )
        return gamma, w

    def cost_at(self, t: int) -> Mixture:
        """Return the cost function c_t of all replicates. t counts from 1."""
        index, known = validate.integer("t", t, 1, self.horizon) - 1, self._known
        # These are copies, as a view of the whole run's numbers would lead a policy to those of later steps.
        weights = self.cost_weights.select(1, index).clone()
        return Mixture(self.terms, weights, None if known is None else known[index].clone())

    def cost_of_steps(self, replicates: Tensor | slice, steps: Tensor | slice) -> Mixture:
        """Return the cost function at these replicates and steps, which count from 0 and index like a tensor's."""
        known = self._known
        return Mixture(self.terms, self.cost_weights[replicates, steps], None if known is None else known[steps])

    def costs(self, states: States, controls: Controls) -> Series:
        """Return the running cost of every step of whole trajectories, shaped (..., replicates, horizon, size).

        It is 0 from a trajectory's stop on.
        """
        return self.terminal_and_peak.running(Mixture(self.terms, self.cost_weights, self._known), states, controls)

    def state_after(self, run: Trajectory, by_chance: bool = True) -> State:
        """Return the state after the last step of a trajectory that begins with step 1.

        Without `by_chance`, a finite population takes its deterministic step, as the comparators do. A replicate that
        has stopped stays where it is.
        """
        if (stop := self.terminal_and_peak.stop(run.states)) is None:
            return self._next_state(run.steps, run.states[:, -1], run.controls[:, -1], by_chance)
        moved = self._next_state(run.steps, stop.last(run.states), stop.last(run.controls), by_chance)
        return run.states[:, -1].where(stop.stopped.unsqueeze(-1), moved)

    def _next_state(self, t: int, x: State, u: Control, by_chance: bool) -> State:
        x, u = x.contiguous(), u.contiguous()
        if self.individuals is not None and by_chance:
            return self.drawn(t, x, u)[0]
        predicted = by_row(self.dynamics, x, u, self.parameters_at(t))
        return after_shock(self.dynamics, predicted, self.gamma[:, t - 1], self.inflow[:, t - 1])

    def arrivals(self, t: int, x: State, u: Control) -> State:
        """Return the arrivals (incidence) in each state during step t, in the limit of many individuals."""
        return by_row(self.dynamics, x, u, self.parameters_at(t), arrivals)

    def drawn(self, t: int, x: State, u: Control) -> tuple[State, State | None]:
        """Return a finite population's state after step t, and the arrivals in each state if the model defines them."""
        assert self.individuals is not None
        shock = self.gamma[:, t - 1], self.inflow[:, t - 1]
        return self.individuals.step(self.dynamics, t, x, u, *shock, self.parameters_at(t))
