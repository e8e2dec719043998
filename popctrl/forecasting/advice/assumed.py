"""Sentences for the reader of advice on which parameters are in doubt, and on what share of cases is reported."""

from collections.abc import Mapping

from popctrl.core.errors import listed
from popctrl.estimators.kalman.filter import KalmanFilter
from popctrl.estimators.priors import REPORTING
from popctrl.forecasting.advice.filtered_estimates import FilteredEstimates
from popctrl.forecasting.advice.names import REPRODUCTION

_MOST_NAMED = 4


def doubt_sentences(filtered: FilteredEstimates) -> list[str]:
    """Return a sentence on the parameters that drift or are uncertain. The effects of controls have their own."""
    if not isinstance(filtered.estimator, KalmanFilter):
        return []
    priors, is_epidemic = filtered.estimator.priors, REPRODUCTION in filtered.parameters

    def named(names: list[str]) -> str:
        words = ["the transmission rate (beta)" if name == "beta" and is_epidemic else name for name in names]
        return listed(words, _MOST_NAMED)

    told_apart = {REPORTING, *priors.effects, *priors.drifting, *filtered.scales}
    drifting = list(priors.drifting)
    unknown = [name for name, sd in priors.parameters.items() if sd and name not in told_apart]
    parts = [f"{kind} {named(names)}" for kind, names in (("drift in", drifting), ("doubt about", unknown)) if names]
    return [f"They also allow for {', and for '.join(parts)}."] if parts else []


def share_sentences(filtered: FilteredEstimates) -> list[str]:
    """Return a sentence on the share of the truth that the reports are taken to count, and whether that is doubted.

    A share of 1 is mentioned only for an epidemic's counts, which seldom include everyone.
    """
    if (stream := filtered.stream) is None:
        return []
    model = stream.observation_model
    counted = [name for name in model.names if name not in model.signal_names]
    given = model.reports.reporting
    shares = dict(given) if isinstance(given, Mapping) else {"": given}
    parts = [f"{100 * share:.3g}% of {name or 'the true number'}" for name, share in shares.items()]
    is_doubted = REPORTING in filtered.today.factors
    counts_cases = REPRODUCTION in filtered.parameters and stream.population is not None
    if not counted or not (is_doubted or counts_cases or any(share < 1 for share in shares.values())):
        return []
    subject = f"The reports are assumed to count {listed(parts, _MOST_NAMED)}"
    if is_doubted:
        return [f"{subject}, and the ranges allow for doubt about that."]
    return [f"{subject}. The ranges take that as exact, and a lower share would mean higher numbers."]
