"""Says in plain words how a run's main policy did against the baselines and the comparators."""

from collections.abc import Sequence

from popctrl.core.errors import listed, so_many
from popctrl.core.search_status import SearchStatus
from popctrl.reporting.tables.searches import WHAT_A_SEARCH_DID
from popctrl.storage.draws import difference_estimate
from popctrl.storage.results.run import Results

_MOST_NAMES = 5
_SAME = 1e-6  # totals that differ by a smaller share are equal
_CLASSES = {"constant": "constant control", "open_loop": "plan", "rule": "rule"}  # any other is a "<name> policy"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def _named(kind: str, names: Sequence[str]) -> str:
    return f"the {kind}{'s' * (len(names) > 1)} {listed(names, _MOST_NAMES)}"


def _describe_run(results: Results) -> str:
    steps = so_many(results.horizon, "step")
    states, controls = _named("state", results.state_names), _named("control", results.control_names)
    can_stop = results.policies[results.policy].stopping is not None
    mean = f", as a mean of {results.replicates:,} draws" * (results.replicates > 1)
    return (
        f"{results.policy} ran for {'at most ' * can_stop}{steps}, with {states}, and {controls}. "
        f"That cost {_amount(results.policies[results.policy].total)}{mean}; lower is better."
    )


def _within_risk(results: Results) -> list[str]:
    main = results.policies[results.policy]
    if main.risk is None or not (main.violations and main.keeps_limits):
        return []
    return [f"{results.policy} stayed within the accepted risk."]


def _against_baselines(results: Results) -> list[str]:
    """Compare the main policy with the baselines that keep the limits. They win if it does not keep them."""
    name, main = results.policy, results.policies[results.policy]
    others = {other: entry.total for other, entry in results.policies.items() if other != name and entry.keeps_limits}
    if not others:
        return []
    if not main.keeps_limits:
        is_unclear = main.risk is not None and main.risk.verdict == "unclear" and main.breaks_only_bounds
        return [f"{name} {'may break' if is_unclear else 'breaks'} the limits, which are kept by {', '.join(others)}."]
    best, slack = min(others, key=others.__getitem__), _SAME * abs(main.total)
    differences = {other: difference_estimate(results, name, other) for other in others}
    tied = [other for other, found in differences.items() if found and found.low <= 0 <= found.high]
    if better := [other for other, total in others.items() if total < main.total - slack and other not in tied]:
        best = min(better, key=others.__getitem__)
        gap = _amount(main.total - others[best])
        return [f"{name} loses to {', '.join(better)} here. Under the same costs and shocks, {best} paid {gap} less."]
    if tied:
        rivals = listed(tied, _MOST_NAMES)
        return [f"These draws do not tell {name} from {rivals}: the paired 95% interval includes 0."]
    if others[best] <= main.total + slack:
        return [f"Under the same costs and shocks, {best} paid the same."]
    gap = _amount(others[best] - main.total)
    return [f"Under the same costs and shocks, the next best policy, {best}, paid {gap} more."]


def _against_hindsight(results: Results) -> list[str]:
    main = results.policies[results.policy]
    regrets = {name: regret for name, regret in main.fair_regret.items() if regret is not None}
    if not regrets:
        return []
    hardest = max(regrets, key=regrets.__getitem__)
    regret, best = regrets[hardest], _CLASSES.get(hardest, f"{hardest} policy")
    is_same = abs(regret) <= _SAME * abs(main.total)
    paid = "the same" if is_same else f"{_amount(abs(regret))} {'less' if regret > 0 else 'more'}"
    searches = {name: results.comparators[name].search or SearchStatus.CONVERGED for name in regrets}
    # A class whose search failed may hold a better policy than any that was found.
    doubted = next((name for name in (hardest, *regrets) if searches[name].has_failed), hardest)
    if searches[doubted].has_failed or (is_same and searches[hardest] is not SearchStatus.CONVERGED):
        doubt = f"The {doubted} search {WHAT_A_SEARCH_DID[searches[doubted]]}, so the regret may be greater."
        return [f"The best {best} that was found in hindsight would have paid {paid}. {doubt}"]
    if is_same:
        return [f"Chosen in hindsight, the best {best} would have paid the same, so there is no regret."]
    which = f" vs {hardest}" * (len(results.comparators) > 1)  # as its column is headed
    meaning = f"That gap is the regret{which}." if regret > 0 else "So the regret is negative."
    if regret > 0 and results.noisy_parameters:
        drawn = listed(results.noisy_parameters, _MOST_NAMES)
        meaning += f" It includes the value of knowing the draws of {drawn} in advance, which no policy can."
    return [f"Chosen in hindsight, the best {best} would have paid {paid}. {meaning}"]


def verdict(results: Results) -> list[str]:
    """Return the sentences for a run whose policies all reached the horizon."""
    return [_describe_run(results), *_within_risk(results), *_against_baselines(results), *_against_hindsight(results)]
