"""What `summary.json` says of trajectories."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from popctrl.analysis.hindsight import Comparator
from popctrl.cli.build import build_experiment
from popctrl.cli.composition import Config
from popctrl.costs.epidemic import HospitalCost
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.replicator import Replicator
from popctrl.dynamics.sir import SIR
from popctrl.optimizers.limits import Limits
from popctrl.reporting.folder import Summary
from popctrl.reporting.stored import Run
from popctrl.simulation.loop import simulate
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory


def layout(dynamics: Dynamics, horizon: int, replicates: int) -> Summary:
    """What it takes to read the trajectories back."""
    names = {"state_names": list(dynamics.state_names), "control_names": list(dynamics.control_names)}
    return {**names, "horizon": horizon, "replicates": replicates}


def entry(trajectory: Trajectory, limits: Limits) -> dict[str, Any]:
    totals = trajectory.costs.sum(1)
    breaches = limits.violations(trajectory.states, trajectory.controls)
    return {
        "total_cost": trajectory.total_cost,
        "standard_error": float(totals.std() / len(totals) ** 0.5) if len(totals) > 1 else None,
        "steps": trajectory.steps,
        "seconds": trajectory.seconds,
        "violations": [asdict(breach) | {"message": str(breach)} for breach in breaches],
    }


def _regret(run: Trajectory, best: Trajectory) -> float:
    """Totals that differ by rounding alone are equal."""
    return 0.0 if math.isclose(run.total_cost, best.total_cost, rel_tol=1e-12) else run.total_cost - best.total_cost


def _is_ketchesons_problem(scenario: Scenario) -> bool:
    f, c = scenario.dynamics, scenario.cost
    return (
        isinstance(f, SIR)
        and isinstance(c, HospitalCost)
        and (f.beta, f.theta, f.xi, c.c2, c.c3, c.y_max, c.sigma_0) == (0.3, 0.1, 0, 0.01, 100, 0.1, 3)
        and (scenario.horizon, scenario.initial_state[0].tolist()) == (100, [0.9, 0.01, 0.09])
    )


def _figure_hints(scenario: Scenario, config: Config) -> dict[str, Any]:
    dynamics, cost = scenario.dynamics, scenario.cost
    return {
        "on_simplex": dynamics.on_simplex,
        "groups": {name: list(members) for name, members in dynamics.state_groups().items()},
        "capacities": ({cost.infected: cost.y_max} if isinstance(cost, HospitalCost) else {}) | scenario.limits.ceiling,
        "moving_average": config["moving_average"],
        "ternary": isinstance(dynamics, Replicator) and len(dynamics.state_names) == 3,
        "ketcheson": _is_ketchesons_problem(scenario),
    }


def as_run(
    config: Config, scenario: Scenario, trajectories: Mapping[str, Trajectory], comparators: Mapping[str, Comparator]
) -> Run:
    main = config["policy_name"]
    runs = {name: trajectories[name] for name in sorted(trajectories, key=lambda name: name != main)}
    best = {name: comparator.trajectory for name, comparator in comparators.items()}
    summary = layout(scenario.dynamics, scenario.horizon, scenario.replicates) | {
        "policy": main,
        "policies": {
            name: entry(run, scenario.limits) | {"regret": {c: _regret(run, b) for c, b in best.items()}}
            for name, run in runs.items()
        },
        "comparators": {
            name: entry(found.trajectory, scenario.limits) | {"spread": found.spread, "starts": len(found.start_totals)}
            for name, found in comparators.items()
        },
        "figures": _figure_hints(scenario, config),
    }
    return Run(summary, config, runs, best)


def play(config: Config) -> Run:
    """Run an experiment in memory, with no folder."""
    experiment = build_experiment(config)
    trajectories = {name: simulate(experiment.scenario, policy) for name, policy in experiment.policies.items()}
    found = {name: experiment.hindsight(name) for name in experiment.hindsight.classes}
    return as_run(config, experiment.scenario, trajectories, found)
