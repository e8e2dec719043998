"""Checks a job's policies before any work starts: `require_*` raises an error, and `note_*` only tells the user."""

from collections.abc import Sequence

from popctrl.constraints.limits import ON_STATES, Limits
from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.core.shell import pasteable
from popctrl.costs.base import timed_terms
from popctrl.costs.formula import FormulaCost
from popctrl.dynamics.schedules import described_inputs
from popctrl.dynamics.symbolic.vocabulary import TIME
from popctrl.estimators.base import Estimator, require_memory
from popctrl.policies.base import Policy
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.guard.guarded import Guarded, deciding
from popctrl.policies.mpc.planner import Planner
from popctrl.policies.wrapper import unwrapped
from popctrl.simulation.scenario import Scenario
from popctrl.storage.files import slug

_LONGEST_EXACT_REPLAY = 50_000
_SHORT_EXPERTS = "policy.policies=[{planner:{lookahead:30}},{gpc_simplex:{window:200}}]"


def _keys(limits: Sequence[str]) -> str:
    return ", ".join(f"limits.{limit}" for limit in limits)


def _unmet_in_a_run(policy: Policy, limits: Limits, horizon: int) -> list[str]:
    """Return the policy's unmet limits. Under discrete ones the online loop keeps all on controls, but for a record."""
    unmet, is_rounded = policy.unmet_limits(limits, horizon), limits.is_discrete and policy.steps_replayed() < horizon
    return [limit for limit in unmet if limit.startswith(ON_STATES) or not is_rounded]


def require_hard_limits(name: str, main: Policy, limits: Limits, horizon: int) -> None:
    """Refuse a main policy that cannot honour a limit on the controls. Limits on states and `hold` are exempt."""
    unmet = _unmet_in_a_run(main, limits, horizon)
    if not all(limit.startswith(ON_STATES) or limit == "hold" for limit in unmet):
        raise SettingError(
            "policy",
            f"{name} cannot honour {_keys(unmet)}. Use policy=mpc, planner or guarded (in Python, give it "
            "limits=scenario.limits), or drop the limit.",
        )


def note_unmet_limits(name: str, policy: Policy, limits: Limits, horizon: int) -> None:
    """Tell the user which limits a policy does not undertake to keep. It may keep those on states all the same."""
    if unmet := _unmet_in_a_run(policy, limits, horizon):
        verb = "does not steer for" if all(limit.startswith(ON_STATES) for limit in unmet) else "cannot honour"
        note(f"{name} {verb} {_keys(unmet)}; any violation is reported.")


def warn_of_broken_start(scenario: Scenario) -> None:
    """Warn of each ceiling and floor that the start breaks, since no policy can then keep it."""
    bounds = scenario.limits.state_bounds
    if not bounds:
        return
    for bound, check in zip(bounds.levels, bounds.checks(scenario.initial_state[:, None]), strict=True):
        if broken := check.violation():
            warn(
                f"{bound.name} starts at {broken.worst:.6g}, which breaks limits.{bound.key} = {broken.bound:g} "
                "already. The start counts, so every policy will be marked as breaking this limit."
            )


def note_unset_risk(main: Policy, scenario: Scenario) -> None:
    """Suggest `limits.risk` if a planner aims at bounds although the state is random or seen through reports."""
    limits = scenario.limits
    is_unsure = scenario.population or scenario.observation_model or scenario.parameters_by_step()
    if is_unsure and limits.state_bounds and limits.risk is None and isinstance(deciding(main), Planner):
        kinds = " and ".join(["ceilings"] * bool(limits.ceiling) + ["floors"] * bool(limits.floor))
        note(f"The planner aims at its {kinds} as if it were sure, and will often pass them. Set limits.risk=0.05.")


def note_foreseen_costs(name: str, policy: Policy, scenario: Scenario) -> None:
    """Say that a planner which was not told the cost in advance still knows how its formula changes with time."""
    formulas = [term.formula for term in timed_terms(scenario.terms) if isinstance(term, FormulaCost)]
    for part in policy.modules():
        if isinstance(part, Planner) and part.nominal_cost is None:
            changing = [TIME, *described_inputs(part.dynamics)]
            if read := [each for each in changing if any(each in formula.names for formula in formulas)]:
                note(
                    f"The cost's formula reads {' and '.join(read)}, so {name} knows the later costs once it has seen "
                    "the first. The GPCs and best response do not look ahead, so a comparison with them is unequal."
                )
                return


def note_late_reports(scenario: Scenario) -> None:
    """Warn of each series whose delay is so long that none of its reports comes within the horizon."""
    if (model := scenario.observation_model) is None:
        return
    longest = model.delay + model.spread
    late = [title for title, delay in zip(model.titles, longest, strict=True) if delay >= scenario.horizon]
    if late:
        warn(
            f"no report of {', '.join(late)} comes within the run: observation.delay, which is in steps, "
            f"is not under the horizon of {scenario.horizon}."
        )


def require_room(scenario: Scenario, policies: Sequence[Policy]) -> None:
    """Refuse a run that would not fit into memory, or whose main policy (the first of `policies`) would take days."""
    horizon, main = scenario.horizon, unwrapped(policies[0])
    if isinstance(main, Guarded):
        playing = [deciding(expert) for expert in main.policies if isinstance(expert, Policy)]
        shorten = f"Shorten the experts' plans and replays, as in {pasteable([_SHORT_EXPERTS])}"
    else:
        playing, shorten = [main], "Set policy.window=200 (or the planner's policy.lookahead)"
    largest = max(policies, key=lambda policy: policy.floats_needed(horizon))
    needed = scenario.replicates * largest.floats_needed(horizon) + (1 + len(policies)) / 2 * scenario.floats_needed()
    for estimator in (part for part in largest.modules() if isinstance(part, Estimator)):
        if 2 * (own := scenario.replicates * estimator.floats_needed()) > needed:
            require_memory(estimator, scenario.replicates, needed - own)
    validate.memory("horizon", needed, f"{shorten}, or use fewer replicates or a shorter horizon.")
    replays_all = any(isinstance(policy, DisturbanceAction) and policy.window is None for policy in playing)
    if replays_all and horizon > _LONGEST_EXACT_REPLAY:
        raise SettingError(
            "horizon",
            f"got {horizon:,}; exact replay takes time T^2, so its limit is {_LONGEST_EXACT_REPLAY:,}. {shorten}.",
        )


def require_distinct_files(key: str, names: Sequence[str]) -> None:
    """Refuse two names that would give the same file name, also on a system that ignores case."""
    taken: dict[str, str] = {}
    for name in names:
        other = taken.setdefault(slug(name).casefold(), name)
        if other != name:
            raise SettingError(key, f"{other!r} and {name!r} would share the file {slug(name)}.csv. Rename one.")
