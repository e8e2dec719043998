"""What `summary.json` says of trajectories."""

import math
from collections.abc import Mapping
from dataclasses import asdict

from popctrl.analysis.comparator import Comparator
from popctrl.costs.epidemic import HospitalCost
from popctrl.dynamics.replicator import Replicator
from popctrl.dynamics.sir import SIR
from popctrl.experiments.options import Options
from popctrl.optimizers.limits import Limits
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.storage.configs import Document
from popctrl.storage.run import Run
from popctrl.storage.summary import Breach, ComparatorTotals, FigureHints, PolicyTotals, Results, as_document

_Common = tuple[float, float | None, int, float, list[Breach]]


def _totals(trajectory: Trajectory, limits: Limits) -> _Common:
    """The fields that policies and comparators share."""
    each = trajectory.costs.sum(1)
    error = float(each.std() / len(each) ** 0.5) if len(each) > 1 else None
    violations = limits.violations(trajectory.states, trajectory.controls)
    breaches = [Breach(**asdict(violation), message=str(violation)) for violation in violations]
    return trajectory.total_cost, error, trajectory.steps, trajectory.seconds, breaches


def policy_totals(trajectory: Trajectory, limits: Limits, best: Mapping[str, Trajectory]) -> PolicyTotals:
    return PolicyTotals(*_totals(trajectory, limits), {name: _regret(trajectory, run) for name, run in best.items()})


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


def _figure_hints(scenario: Scenario, options: Options) -> FigureHints:
    dynamics, cost = scenario.dynamics, scenario.cost
    return FigureHints(
        on_simplex=bool(dynamics.on_simplex),
        groups={name: list(members) for name, members in dynamics.state_groups().items()},
        capacities=({cost.infected: cost.y_max} if isinstance(cost, HospitalCost) else {}) | scenario.limits.ceiling,
        moving_average=int(options.moving_average),
        ternary=isinstance(dynamics, Replicator) and len(dynamics.state_names) == 3,
        ketcheson=_is_ketchesons_problem(scenario),
    )


def as_run(
    config: Document,
    scenario: Scenario,
    main: str,
    trajectories: Mapping[str, Trajectory],
    comparators: Mapping[str, Comparator],
    options: Options,
) -> Run:
    runs = {name: trajectories[name] for name in sorted(trajectories, key=lambda name: name != main)}
    best = {name: comparator.trajectory for name, comparator in comparators.items()}
    results = Results(
        state_names=list(map(str, scenario.dynamics.state_names)),
        control_names=list(map(str, scenario.dynamics.control_names)),
        horizon=scenario.horizon,
        replicates=scenario.replicates,
        policy=main,
        policies={name: policy_totals(run, scenario.limits, best) for name, run in runs.items()},
        comparators={
            name: ComparatorTotals(*_totals(found.trajectory, scenario.limits), found.spread, len(found.start_totals))
            for name, found in comparators.items()
        },
        figures=_figure_hints(scenario, options),
    )
    return Run(as_document(results), config, runs, best)
