"""The online loop, once, for every policy."""

import time
from collections.abc import Sequence
from dataclasses import replace

import torch

from popctrl.constraints.clock import DecisionClock
from popctrl.constraints.stopping import violations_until
from popctrl.core.components import require_initialised
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import note, warn
from popctrl.core.progress import Stage, during
from popctrl.core.progress_display import shown_as
from popctrl.costs.terminal_and_peak import describe_endings
from popctrl.native.checking import checked, forbid_redoing, interrupt
from popctrl.policies.base import Policy
from popctrl.policies.wrapper import unwrapped
from popctrl.simulation.blocks.runner import Blocks
from popctrl.simulation.checks.final_state import note_final_breach
from popctrl.simulation.checks.policy_trials import warn_of_policy_faults, watching_memory
from popctrl.simulation.checks.preflight import probe_run
from popctrl.simulation.checks.recheck import Recheck
from popctrl.simulation.checks.risk import warn_of_missed_risk
from popctrl.simulation.checks.searches import Searches
from popctrl.simulation.checks.secrecy import require_secrecy
from popctrl.simulation.checks.signs import note_signs
from popctrl.simulation.checks.threads import playing
from popctrl.simulation.consistency import runs_users_code
from popctrl.simulation.episode import Episode, SimulationError, shaped, where
from popctrl.simulation.observables import with_observed
from popctrl.simulation.observers import BlockObserver, NewSteps, Observer, notify
from popctrl.simulation.rounded_decisions import RoundedDecisions
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.simulation.tuning.rules import tune_rules

Observers = Sequence[Observer | BlockObserver]


@shown_as("simulate")
def simulate(
    scenario: Scenario, policy: Policy, observers: Sequence[Observer] = (), *, resume: Trajectory | None = None
) -> Trajectory:
    """Play the policy through the scenario, and return its trajectory.

    At each step the policy sees x_t, plays u_t, and then sees c_t, x_{t+1} and gamma_t. The scenario can change that:

    - Under an `observation`, the policy sees the reports in the place of the states and of gamma.
    - Under bandit feedback, it sees c_t(x_t, u_t) in the place of c_t.
    - Under `limits.hold`, it is asked only at decisions, and still sees every step.
    - Under `limits.levels`, `one_of` or `dwell`, a control that breaks a hard limit is rounded, with a note.
    - The run is over as soon as every replicate has met the cost's stopping condition.

    A `Rule` with ranges is tuned first, on draws of its own.

    A warning names each limit of the scenario that the policy was not given, or cannot keep, and breaks.
    Another is given if clearly more replicates pass a ceiling or a floor than `limits.risk` accepts.

    Args:
        observers: functions that are called after each step, with the trajectory so far. Without any, steps are taken
            in compiled blocks where the policy allows it, with the same result. If compiled code turns out to differ
            from plain torch, the run begins again, and so do the observers' calls.
        resume: such a trajectory, to go on from. The policy must be in the state that it had then.
    """
    run = online_loop(scenario, policy, observers, resume=resume)
    _warn_of_unmet_limits(scenario, policy, run)
    warn_of_missed_risk(type(policy).__name__, run, scenario.limits)
    note_final_breach(type(policy).__name__, scenario, run)
    return with_observed(scenario.dynamics, run, type(policy).__name__)


@checked
@torch.no_grad()
def online_loop(
    scenario: Scenario, policy: Policy, observers: Observers = (), *, resume: Trajectory | None = None, name: str = ""
) -> Trajectory:
    """Do as `simulate` does, for a caller that reports broken limits itself.

    The notes on the run call the policy by `name`, as the tables of results do. The default is the name of its class.
    """
    require_initialised(policy)
    with playing(policy):
        return _play(scenario, policy, observers, resume, name or type(unwrapped(policy)).__name__)


def _play(scenario: Scenario, policy: Policy, observers: Observers, resume: Trajectory | None, name: str) -> Trajectory:
    require_secrecy(scenario, policy)
    probe_run(scenario, [policy])
    recheck = Recheck(scenario, [policy])
    episode, horizon, seconds = Episode(scenario, policy), scenario.horizon, 0.0
    policy.announce(episode.endings)
    if resume is None or not resume.steps:
        _note_absent_shares(scenario)
        _note_hidden_endings(scenario)
        seconds = tune_rules(scenario, policy, online_loop)
        policy.reset(episode.shown)
    else:
        forbid_redoing()
        episode.catch_up(resume)
        seconds = resume.seconds
    run, holding = episode.record, DecisionClock(scenario.limits.hold, policy.steps_replayed()).holding(horizon + 1)
    rounding = RoundedDecisions(scenario, policy, run, holding, name) if scenario.limits.is_discrete else None
    if rounding is not None:
        run = replace(run, requested=rounding.requested)
        if resume is not None and resume.steps:
            rounding.catch_up(resume)
    searches, search = Searches(policy), None if resume is None else resume.search
    stepwise = [observer for observer in observers if not isinstance(observer, BlockObserver)]
    blocks = Blocks(scenario, policy, episode, holding, is_watched=bool(stepwise))
    sections = () if resume is None else resume.sections
    may_be_edited = runs_users_code(policy, stepwise)
    with watching_memory(scenario, policy, is_resumed=episode.steps > 0), during(Stage("")) as stage:
        while (t := episode.steps) < horizon:
            stage.advance("steps taken", t, horizon)
            began = time.perf_counter()
            if may_be_edited:
                interrupt()
            try:
                # The last step may end the run in an error, so observers are first shown those before it.
                if block := blocks.next(max(horizon - t - bool(observers), 1)):
                    t += block.steps - 1
                    new = block.adopted(episode)
                else:
                    new = _single_step(scenario, policy, episode, holding, rounding)
            except SimulationError as error:
                fault = episode.too_long_step()  # it may be the cause of whatever failed later
                step, problem = (t, str(error)) if fault is None else (fault.step, fault.message)
                raise SimulationError(f"Step {step + 1}: {problem}", replace(run[:step], seconds=seconds)) from None
            seconds += time.perf_counter() - began
            if episode.steps == horizon:
                recheck.finish(run.counted_states, run.controls, may_be_edited)
                search = searches.final_status(search, scenario, run)
                sections = tuple(policy.report_sections())
            if observers:
                so_far = replace(run[: episode.steps], seconds=seconds, search=searches.status(search))
                notify(observers, replace(so_far, sections=sections) if sections else so_far, new)
    warn_of_policy_faults(scenario, policy)
    note_signs(scenario, run, name)
    return replace(run, seconds=seconds, search=search, sections=sections)


def _warn_of_unmet_limits(scenario: Scenario, policy: Policy, run: Trajectory) -> None:
    limits = scenario.limits
    unmet = policy.unmet_limits(limits, scenario.horizon)
    for broken in (
        violations_until(run.stop, limits, run.states, run.controls, scenario.state_after(run)) if unmet else ()
    ):
        if broken.limit in unmet:
            warn(
                f"{type(policy).__name__} does not keep the scenario's limits: {broken}. "
                "A planner or a guard keeps them all, if it is given limits=scenario.limits."
            )


def _note_hidden_endings(scenario: Scenario) -> None:
    if scenario.feedback == "bandit" and scenario.endings:
        name = describe_endings(scenario.endings)
        effect = "It counts all the same" if scenario.terminal_and_peak.can_stop else "It is charged with the last step"
        warn(f"bandit feedback hides {name} too, so no policy can plan for it. {effect}.")


def _note_absent_shares(scenario: Scenario) -> None:
    names = scenario.dynamics.state_names
    if scenario.dynamics.zeros_stay and len(absent := (scenario.initial_state == 0).any(0).nonzero().flatten()):
        note(
            f"The start has a zero share of {', '.join(names[k] for k in absent[:12])}. Under this model it stays "
            "zero, whatever the control, unless a shock brings it back."
        )


def _single_step(
    scenario: Scenario, policy: Policy, episode: Episode, holding: Sequence[bool], rounding: RoundedDecisions | None
) -> NewSteps:
    """Take the next step by the policy's own methods. This is the definition of what a block does."""
    t, shape = episode.steps, (scenario.replicates, len(scenario.dynamics.control_names))
    u = episode.last_control() if holding[t] else shaped(policy, policy.act(episode.shown), shape).contiguous()
    step = episode.step(u if rounding is None else rounding(t, u), holding[t + 1])
    try:
        policy.observe(step)
    except PopctrlError as error:
        place = where(scenario.dynamics, step.state, step.control, 0)
        raise SimulationError(f"{type(policy).__name__} stopped {place}: {error}") from None
    return NewSteps(range(t + 1, t + 2), lambda steps: [policy.diagnostics() for _ in steps])
