"""What is tried before a run: each model and cost that a user wrote, for the use that this run makes of it."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import torch
from torch import nn

from popctrl.core.notes import note, warn
from popctrl.core.overrides import is_overridden
from popctrl.core.progress import Stage, during
from popctrl.core.shapes import Controls, State
from popctrl.costs.base import Cost
from popctrl.dynamics.base import Dynamics, has_default_controls
from popctrl.dynamics.models.linear import LDS
from popctrl.dynamics.noise.formulas import has_noise
from popctrl.dynamics.noise.quadrature import noise_nodes
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.parameters import parameters_of
from popctrl.dynamics.schedules import predict, values_at
from popctrl.estimators.base import Estimator
from popctrl.policies.base import Policy
from popctrl.policies.best_response import BestResponse
from popctrl.policies.dp.policy import DynamicProgramming
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.guard.guarded import Guarded
from popctrl.policies.mpc.planner import Planner
from popctrl.probes.components import Use, probe_cost, probe_model
from popctrl.probes.function import Function
from popctrl.probes.isolation import isolated
from popctrl.simulation.scenario import Scenario

_FIRST_STEPS = 4
_UNTYPICAL = 2  # standard deviations between a noisy parameter's own value and its mean


def probe_run(scenario: Scenario, policies: Iterable[Policy] = (), in_hindsight: bool = False) -> None:
    """Refuse a model or a cost on which these policies, or a search `in_hindsight`, would give wrong numbers.

    The models that the policies believe in, and the costs that they are told in advance, are tried too.
    """
    policies = list(policies)
    scenario.warn_of_edits()
    start, steps = scenario.initial_state[0], partial(_first_states, scenario)
    uses = uses_in(scenario, policies, in_hindsight)
    _warn_of_untold_chance(scenario, policies)
    for key, used, use in uses:
        with during(Stage(f"trying the {key}")):
            if isinstance(used, Dynamics):
                probe_model(used, use, start, key, steps)
            else:
                probe_cost(used, scenario.dynamics, use, start, key, steps)
    if any(Use.GRADIENTS in use for _, _, use in uses):
        _note_unbounded_controls(scenario)
    for policy in policies:
        _warn_of_untypical_values(policy)


def _warn_of_untold_chance(scenario: Scenario, policies: Iterable[Policy]) -> None:
    """Warn of dynamic programming that was built without the scenario's shocks or its population."""
    for part in (part for policy in policies for part in policy.modules() if isinstance(part, DynamicProgramming)):
        untold = ["disturbance"] * (not part.is_told_of_shocks and bool(scenario.inflow.any()))
        for name in untold + ["population"] * (part.population is None and scenario.population is not None):
            warn(f"dynamic programming was not given the run's `{name}`, and plans as if there were none.")


def uses_in(
    scenario: Scenario, policies: Iterable[Policy], in_hindsight: bool
) -> list[tuple[str, Dynamics | Cost, Use]]:
    """Return each model and cost of a run, between its key in the config and the use that the run makes of it."""
    dynamics = scenario.dynamics
    least = Use.ROWS if scenario.replicates > 1 else Use.ONCE
    of_plant = least | (Use.SEARCH | Use.PATHS if in_hindsight else Use.ONCE)
    uses: dict[nn.Module, Use] = {dynamics: of_plant, scenario.cost: of_plant}
    for part in (part for policy in policies for part in policy.modules() if isinstance(part, Policy | Estimator)):
        told = [] if isinstance(part, Estimator) else [scenario.cost]
        for used in [*told, *_models_and_costs(part)]:
            uses[used] = uses.get(used, least) | _use_by(part)
            if isinstance(part, BestResponse | Guarded) or used is getattr(part, "nominal_cost", None):
                uses[used] |= Use.PATHS
    found: list[tuple[str, Dynamics | Cost, Use]] = []
    for used, use in uses.items():
        if isinstance(used, Dynamics) and used.state_names == dynamics.state_names:
            found.append(("dynamics" if used is dynamics else "model", used, use))
        elif isinstance(used, Cost):
            found.append(("cost" if used is scenario.cost else "policy.nominal_cost", used, use))
    return found


def _use_by(part: Policy | Estimator) -> Use:
    """Return what a policy or an estimator is known to do with its model and with the costs."""
    if isinstance(part, Planner | BestResponse):
        return Use.SEARCH
    if isinstance(part, DisturbanceAction):
        return Use.AGAIN if is_overridden(part, "gradient", DisturbanceAction) else Use.AGAIN | Use.GRADIENTS
    return Use.ENSEMBLE if isinstance(part, Guarded | Estimator | DynamicProgramming) else Use.ONCE


def _models_and_costs(module: nn.Module) -> list[nn.Module]:
    """Return the models and costs that a policy or an estimator holds, but not those of the policies within it."""
    found: list[nn.Module] = []
    for child in module.children():
        if isinstance(child, Dynamics | Cost):
            found.append(child)
        elif not isinstance(child, Policy | Estimator | Scenario):
            found += _models_and_costs(child)
    return found


def _first_states(scenario: Scenario, controls: Controls, model: Function | None) -> State:
    """Return the first states of the first replicate under these controls, by `model` or else by the true one."""
    if model is None:
        with isolated(scenario.dynamics) as (twin, _), torch.enable_grad():
            return _first_states(scenario, controls, partial(predict, twin, 1))
    states = [scenario.initial_state[:1].clone()]
    for t in range(min(scenario.horizon, _FIRST_STEPS)):
        shock = scenario.gamma[:1, t].clone(), scenario.inflow[:1, t].clone()
        states.append(after_shock(scenario.dynamics, model(states[-1], controls[t : t + 1]), *shock))
    return torch.cat(states)


def _warn_of_untypical_values(policy: Policy) -> None:
    """Warn if a policy that predicts without noise would use a value that is far from those which are drawn."""
    for part in policy.modules():
        if not (isinstance(part, DisturbanceAction | BestResponse | Guarded) and has_noise(part.dynamics)):
            continue
        own, (values, weights) = parameters_of(part.dynamics) | values_at(part.dynamics, 1), noise_nodes(part.dynamics)
        for name, nodes in values.items():
            mean = torch.tensordot(weights, nodes, 1)
            sd = torch.tensordot(weights, (nodes - mean).square(), 1).sqrt()
            if (is_far := (own[name].cpu() - mean).abs() > _UNTYPICAL * sd + 1e-6 * mean.abs()).any():
                warn(
                    f"{type(part).__name__} predicts with the own value of {name}, {own[name].cpu()[is_far][0]:g}, "
                    f"but noise.{name} has the mean {mean[is_far][0]:.3g}. Give {name} a value that is typical."
                )


def _note_unbounded_controls(scenario: Scenario) -> None:
    """Say that a model off the simplex, which declares no control set, is searched over all real controls."""
    dynamics, allowed = scenario.dynamics, scenario.limits.control_set
    if not (allowed.is_everything and has_default_controls(dynamics)) or isinstance(dynamics, LDS):
        return
    text = f"{type(dynamics).__name__} is off the simplex and declares no control_set, so its controls are unbounded"
    way_out = "Declare control_set = Dials(lower, upper), or ControlSet.unbounded(size) if that is meant."
    if falling := _control_without_optimum(scenario):
        warn(f"{text}, and the cost falls without end as {falling}. The results may mean nothing. {way_out}")
    else:
        note(f"{text}. {way_out}")


def _control_without_optimum(scenario: Scenario) -> str | None:
    """Return words for a direction of one control along which the first step's cost keeps falling, if there is one."""
    x, names = scenario.initial_state[:1], scenario.dynamics.control_names
    with isolated(scenario.cost_at(1)) as (cost, _), suppress(Exception):  # a cost may reject so large a control
        for name, unit in zip(names[:12], torch.eye(len(names)).to(x), strict=False):
            for sign, verb in ((1, "grows"), (-1, "falls")):
                near, middle, far = (cost(x.clone(), sign * size * unit[None])[0] for size in (1e2, 1e4, 1e6))
                if middle - far > (near - middle) / 2 > 0:
                    return f"{name} {verb}"
    return None
