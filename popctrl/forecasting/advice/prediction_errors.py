"""Tests whether a model follows a record, by its errors in predicting each row from those before."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import Severity, note
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.estimators.kalman.measurement_model import Innovation
from popctrl.fitting.residual_tests import stay_on_one_side
from popctrl.forecasting.filtering.report_stream import ReportStream

Errors = Float[np.ndarray, " rows"]
_SIGNIFICANCE = 0.002  # of each of the two tests, over all series
_LARGE = 0.25  # errors matter if their running total reaches this share of the series' range
_NEGLIGIBLE = 0.05  # and this share of its size
_FEWEST = 5  # fewer errors are not tested
_OUTLIER = 3  # standardised innovations are clipped at this size, so that a few outliers do not decide
_BEYOND_NOISE = 2  # their running total must reach so many of the standard deviations that the estimator expects
_WORSE = 5  # errors that are this many times the series' own changes need no test


def warn_if_missed(
    dynamics: Dynamics, levels: Records, states: Float[Tensor, "rows d"], predicted: Float[Tensor, "rows-1 d"]
) -> None:
    """Warn if the model's errors are both large and systematic, since a projection assumes that they will cease.

    `states` are those of the replay of `levels`, and `predicted` is the model's step from each of them.
    """
    observed, misses = levels.values.isfinite(), []
    for k, name in enumerate(dynamics.state_names):
        rows = observed[:, k].nonzero().flatten()
        if len(rows) < 2:
            continue
        values, errors = states[rows, k].numpy(), (predicted[rows[1:] - 1, k] - states[rows[1:], k]).numpy()
        if _are_large(errors, values) and _are_systematic(
            errors, np.diff(values), _SIGNIFICANCE / int(observed.any(0).sum())
        ):
            worst = int(abs(errors).argmax())
            misses.append(
                f"for {name} on {levels.times[rows[worst + 1]]} it predicts {values[worst + 1] + errors[worst]:.4g} "
                f"from the row before, where the table has {values[worst + 1]:.4g}"
            )
    if misses:
        hidden = [name for name, is_seen in zip(dynamics.state_names, observed.any(0), strict=True) if not is_seen]
        hidden = hidden * (len(hidden) > dynamics.on_simplex)
        unseen = f", and neither is today's {', '.join(hidden[:8])}, which only the model gives" * bool(hidden)
        note(
            f"the model misses the record, so the projection is not to be trusted{unseen}. Its errors are large, and "
            f"are no mere noise: {misses[0]}. Fit the model first{', with fit.initial_state=true' * bool(hidden)}, "
            "or let a parameter drift with estimator.drift.",
            Severity.CRITICAL,
        )


def warn_of_innovations(records: Records, stream: ReportStream, innovations: Sequence[tuple[int, Innovation]]) -> None:
    """Warn if an estimator's innovations are large and biased, where those of a right model have a mean of zero.

    Each comes with the step that its report tells of, and has a batch of one replicate.
    """
    titles = stream.observation_model.titles
    for series, (title, unit) in enumerate(zip(titles, stream.units.tolist(), strict=True)):
        own = [(step, each) for step, each in innovations if each.series == series and each.standardised.isfinite()]
        if len(own) < _FEWEST:
            continue
        values, predicted, standardised = np.array([[float(part) for part in each[1:]] for _, each in own]).T
        standardised = standardised.clip(-_OUTLIER, _OUTLIER)
        sums = standardised.cumsum()
        is_large = _are_large(predicted - values, values) and abs(sums).max() > _BEYOND_NOISE * len(sums) ** 0.5
        if is_large and _are_biased(standardised, _SIGNIFICANCE / len(titles)):
            last = int(abs(sums).argmax())
            wrong = int((standardised[: last + 1] * sums[last] > 0).sum())
            note(
                "the model misses the record, so the estimate and its bands are not to be trusted, least of all for "
                f"what is not counted. Its predictions of {title} from the rows before are too "
                f"{'low' if sums[last] > 0 else 'high'} for {wrong} of the {last + 1} reports that tell of the time up "
                f"to {records.times[own[last][0]]}, with a mean of {unit * predicted[: last + 1].mean():.4g} against "
                f"{unit * values[: last + 1].mean():.4g}. Fit the model first, with fit.initial_state=true if a state "
                "is hidden, or name the parameters that may be wrong in estimator.unknown or estimator.drift.",
                Severity.CRITICAL,
            )
            return


def _are_large(errors: Errors, values: Errors) -> bool:
    """Return whether the running total of the errors is large beside the series' range and its size."""
    return bool(np.ptp(np.cumsum([0, *errors])) > max(_LARGE * np.ptp(values), _NEGLIGIBLE * abs(values).max()))


def _are_systematic(errors: Errors, changes: Errors, significance: float) -> bool:
    """Return whether the errors are far larger than the series' changes, run on one side, or have a bias."""
    if len(errors) > 2 and np.linalg.norm(errors) > _WORSE * np.linalg.norm(changes):
        return True
    return len(errors) >= _FEWEST and (_are_biased(errors, significance) or stay_on_one_side(errors, significance))


def _are_biased(errors: Errors, significance: float) -> bool:
    """Return whether the errors fail the CUSUM test. Its scale, from successive differences, ignores a bias."""
    from scipy.special import stdtrit

    sd_of_sum = np.sqrt(len(errors) * np.square(np.diff(errors)).mean() / 2)
    # A random walk passes either of two bounds about four times as often as it ends beyond one.
    return bool(abs(errors.cumsum()).max() > stdtrit(len(errors) // 2, 1 - significance / 4) * sd_of_sum)
