"""Tunes each rule within a policy, before the policy's run."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from torch import nn

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import note
from popctrl.core.progress import Stage, during
from popctrl.estimators.base import Estimator
from popctrl.policies.base import Policy
from popctrl.policies.estimated import Estimated
from popctrl.policies.rule.policy import Rule
from popctrl.policies.rule.tuned import Tuned
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.tuning.findings import Findings
from popctrl.simulation.tuning.scenario import (
    SEARCH_SEED,
    VALIDATION_SEED,
    TuningScenario,
    known_disturbance,
    note_undrawn_priors,
)
from popctrl.simulation.tuning.search import Search, allowed_share
from popctrl.simulation.tuning.trials import Play, Trials

USUAL_RISK = 0.05
_STEPS_OF_A_CANDIDATE = 40_000  # which sets the usual number of draws
_SLOWER_WITH_INDIVIDUALS, _SLOWER_WITH_ESTIMATOR = 2, 8
_FEWEST_DRAWS, _MOST_DRAWS = 32, 1000
_COARSER, _VALIDATING = 4, 4  # the search begins on a quarter of its draws, and is validated on four times as many
_SEARCH_BREACHES, _VALIDATION_BREACHES = 2, 40  # there are enough draws for the risk to give so many breaches


def tune_rules(scenario: Scenario, policy: Policy, play: Play) -> float:
    """Give each rule within the policy that has ranges its best parameters. `play` is the online loop.

    Return the seconds that the rules' tunings took, now or within `tuned_once`.
    """
    for rule, estimator in _rules_to_tune(policy, None):
        if policy.steps_replayed():
            raise SettingError(
                "policy.tune",
                "a rule is tuned for a whole run, and cannot take over from a record. Tune it with `popctrl run`, and "
                "give the values that it reports as policy.parameters, with policy.tune=null.",
            )
        began = time.perf_counter()
        with during(Stage("tuning the rule")):
            rule.adopt(_tuned(scenario, rule, estimator, play), time.perf_counter() - began)
    return sum(part.tuning_seconds for part in policy.modules() if isinstance(part, Rule))


@contextmanager
def tuned_once(scenario: Scenario, policy: Policy, play: Play) -> Iterator[None]:
    """Tune the policy's rules now. No run within the block tunes them again, and neither does one of a copy."""
    rules = [rule for rule, _ in _rules_to_tune(policy, None)]
    tune_rules(scenario, policy, play)
    for rule in rules:
        rule.freeze_tuning(True)
    try:
        yield
    finally:
        for rule in rules:
            rule.freeze_tuning(False)


def _rules_to_tune(part: nn.Module, estimator: Estimator | None) -> Iterator[tuple[Rule, Estimator | None]]:
    """Yield each such rule, with the nearest estimator in front of it."""
    if isinstance(part, Rule) and part.awaits_tuning:
        yield part, estimator
    for child in part.children():
        if isinstance(child, Policy | nn.ModuleList | nn.ModuleDict):
            yield from _rules_to_tune(child, part.estimator if isinstance(part, Estimated) else estimator)


def _tuned(scenario: Scenario, rule: Rule, in_front: Estimator | None, play: Play) -> Tuned:
    limits, with_priors = scenario.limits, rule.estimator or in_front
    note_undrawn_priors(scenario, with_priors)
    is_read = in_front is not None and rule.needs_estimator(in_front, sees_state=scenario.observation_model is None)
    trials = partial(Trials, rule=rule, estimator=in_front if is_read else None, play=play)
    scenario_of = partial(TuningScenario.of, scenario, rule.dynamics, known_disturbance(scenario), with_priors)
    has_limits, risk = bool(limits.on_states()), limits.risk or USUAL_RISK
    draws, more = _numbers_of_draws(scenario, rule.draws, risk if has_limits else None, is_read)
    searched_in = scenario_of(SEARCH_SEED, draws)
    if searched_in.is_random:
        if has_limits and limits.risk is None:
            note(f"The rule is tuned to break its limits on states with a chance of {risk:.0%}. See limits.risk.")
        allowed, searched = allowed_share(risk, more), trials(searched_in, draws)
        coarse = trials(searched_in, max(draws // _COARSER, 1))
        validation = trials(scenario_of(VALIDATION_SEED, more), more)
        best = Search(rule.ranges, rule.given, allowed).under_chance(coarse, searched, validation)
    else:
        if rule.draws is not None:
            note("policy.draws has no effect, as nothing in the rule's model of the run is random.")
        allowed, coarse, searched, validation = 0.0, None, trials(searched_in, 1), None
        best = Search(rule.ranges, rule.given, allowed).without_chance(searched)
    if best in (last := validation or searched).failures:
        raise last.refusal(best)
    findings = Findings(rule.ranges, best, searched, validation, limits, risk, allowed)
    findings.warn()
    findings.note_failures([coarse, searched, validation])
    return Tuned(findings.values, findings.summary(), findings.sensitivity())


def _numbers_of_draws(
    scenario: Scenario, given: int | None, risk: float | None, has_estimator: bool
) -> tuple[int, int]:
    """Return how many draws the search takes, and how many the validation. `risk` is None without limits."""
    slower = _SLOWER_WITH_ESTIMATOR if has_estimator else 1 if scenario.population is None else _SLOWER_WITH_INDIVIDUALS
    affordable = _STEPS_OF_A_CANDIDATE // (scenario.horizon * slower)
    usual = min(max(affordable, _FEWEST_DRAWS, math.ceil(_SEARCH_BREACHES / risk) if risk else 0), _MOST_DRAWS)
    draws = given or usual
    breaches = _VALIDATION_BREACHES // (_VALIDATING if has_estimator else 1)
    if (more := max(_VALIDATING * draws, math.ceil(breaches / risk) if risk else 0)) > validate.MAX_REPLICATES:
        raise SettingError("limits.risk", f"got {risk:g}; tuning would need {more:,} draws to show so small a chance.")
    floats = more * scenario.floats_needed() // scenario.replicates
    validate.memory("policy.draws", 2 * floats, "Tune on fewer draws, or over a shorter horizon.")
    return draws, more
