"""Computes the totals, regrets and violations that `summary.json` holds for a run's trajectories."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict

import torch

from popctrl.constraints.limits import Limits
from popctrl.constraints.stopping import violations_until
from popctrl.constraints.violations import Violation
from popctrl.core.search_status import worst
from popctrl.core.shapes import State
from popctrl.dynamics.observables import observables_of
from popctrl.hindsight.comparator import Comparator
from popctrl.policies.rule.words import for_main_policy
from popctrl.simulation.checks.risk import breaches_of
from popctrl.simulation.observables import with_observed
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.storage.configs import Document
from popctrl.storage.results.figure_hints import FigureHints
from popctrl.storage.results.numbers import Measure
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import BrokenLimit, ComparatorTotals, PolicyTotals, RiskTaken, Stopping
from popctrl.storage.run import Run
from popctrl.storage.summary import as_document

Common = tuple[float, float | None, int, float, list[BrokenLimit]]
_MOST_CONTROLS_LISTED = 12


def totals(trajectory: Trajectory, limits: Limits, final: State | None) -> Common:
    """Return the fields of `Totals`, which policies and comparators share. `final` is the state x_{T+1}."""
    each = trajectory.costs.sum(1)
    error = float(each.std() / len(each) ** 0.5) if len(each) > 1 else None
    violations = violations_until(trajectory.stop, limits, trajectory.states, trajectory.controls, final)
    return trajectory.total_cost, error, trajectory.steps, trajectory.seconds, broken_limits(violations)


def _replicate_totals(trajectory: Trajectory) -> list[Measure]:
    return trajectory.costs.sum(1).tolist() if len(trajectory.costs) > 1 else []


def stopping(trajectory: Trajectory) -> Stopping | None:
    """Return where the replicates stopped, or None without a stopping condition."""
    if trajectory.stopping_step is None:
        return None
    steps = [int(step) if math.isfinite(step) else None for step in trajectory.stopping_step.tolist()]
    reached = [step for step in steps if step is not None]
    return Stopping(len(reached) / len(steps), sum(reached) / len(reached) if reached else None, steps)


def _risk_taken(trajectory: Trajectory, limits: Limits) -> RiskTaken | None:
    if (found := breaches_of(trajectory, limits)) is None:
        return None
    if found.are_within_risk:
        return RiskTaken(found.risk, found.count, "within")
    return RiskTaken(found.risk, found.count, "above" if found.are_too_many else "unclear")


def broken_limits(violations: Sequence[Violation]) -> list[BrokenLimit]:
    """Return the stored form of each violation."""
    return [BrokenLimit(**asdict(violation), message=str(violation)) for violation in violations]


def _constant_controls(run: Trajectory, names: Sequence[str]) -> dict[str, list[float]]:
    """Return each control's value in each replicate, if there are few enough controls to list, and none changes."""
    if len(names) > _MOST_CONTROLS_LISTED or not run.steps or (run.controls != run.controls[:, :1]).any():
        return {}
    return dict(zip(names, run.controls[:, 0].T.tolist(), strict=True))


def _regret(run: Trajectory, best: ComparatorTotals) -> Measure:
    """Return the regret, or None if the comparator breaks a limit. A difference within rounding counts as 0."""
    if best.violations:
        return None
    return 0.0 if math.isclose(run.total_cost, best.total, rel_tol=1e-12) else run.total_cost - best.total


@torch.no_grad()
def _measured(scenario: Scenario, run: Trajectory, by_chance: bool) -> tuple[Common, dict[str, Measure]]:
    """Return the fields of `Totals`, and the mean of x_{T+1} and its observables if a cost or a limit reads it."""
    matters = scenario.limits.final or any(ending.terminal is not None for ending in scenario.endings)
    final = scenario.state_after(run, by_chance) if matters and run.steps == scenario.horizon else None
    named: dict[str, Measure] = {}
    if final is not None:
        named |= zip(scenario.dynamics.state_names, final.mean(0).tolist(), strict=True)
        named |= {name: float(value(final).mean()) for name, value in observables_of(scenario.dynamics).items()}
    return totals(run, scenario.limits, final), named


def as_run(
    config: Document,
    scenario: Scenario,
    main: str,
    trajectories: Mapping[str, Trajectory],
    comparators: Mapping[str, Comparator],
    figures: FigureHints,
) -> Run:
    """Return the trajectories as a `Run`, with the policy `main` first."""
    dynamics, names = scenario.dynamics, sorted(trajectories, key=lambda name: name != main)
    runs = {name: with_observed(dynamics, trajectories[name], name) for name in names}
    best_runs = {
        name: with_observed(dynamics, c.trajectory, f"the best {name} policy") for name, c in comparators.items()
    }
    best, played = {}, {}
    for name, found in comparators.items():
        common, final = _measured(scenario, found.trajectory, by_chance=False)
        search = worst([found.trajectory.search])
        best[name] = ComparatorTotals(*common, found.spread, len(found.start_totals), final, search)
        best[name].replicate_totals = _replicate_totals(found.trajectory)
        best[name].stopping = stopping(found.trajectory)
        best[name].parameters = {key: found.parameters[:, k].tolist() for k, key in enumerate(found.parameter_names)}
        if name == "constant":
            best[name].parameters |= _constant_controls(found.trajectory, dynamics.control_names)
    for name, run in runs.items():
        common, final = _measured(scenario, run, by_chance=True)
        regret = {key: _regret(run, entry) for key, entry in best.items()}
        passing = scenario.limits.passing(run.counted_states) if len(run.states) > 1 and run.steps else {}
        played[name] = PolicyTotals(*common, regret, final_state=final, passing=passing, search=worst([run.search]))
        played[name].replicate_totals = _replicate_totals(run)
        played[name].stopping = stopping(run)
        played[name].risk = _risk_taken(run, scenario.limits)
        played[name].sections = [for_main_policy(s.table()) if name == main else s.table() for s in run.sections]
        played[name].parameters = {k: v for each in run.sections if not each.member for k, v in each.parameters.items()}
    results = Results(
        state_names=list(map(str, scenario.dynamics.state_names)),
        control_names=list(map(str, scenario.dynamics.control_names)),
        horizon=scenario.horizon,
        replicates=scenario.replicates,
        policy=main,
        policies=played,
        comparators=best,
        figures=figures,
        population=scenario.population,
        observable_names=list(observables_of(dynamics)),
        noisy_parameters=list(scenario.parameters_by_step()),
    )
    return Run(as_document(results), config, runs, best_runs)
