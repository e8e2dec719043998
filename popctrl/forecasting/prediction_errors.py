"""Tests whether a model follows a record of levels, by its errors in predicting each row from the one before."""

import numpy as np
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import warn
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.fitting.residual_tests import stay_on_one_side

Errors = Float[np.ndarray, " rows"]
_SIGNIFICANCE = 0.002  # of each of the two tests, over all series
_LARGE = 0.25  # errors matter if their running total reaches this share of the series' range
_NEGLIGIBLE = 0.05  # and this share of its size
_FEWEST = 5  # fewer errors are not tested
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
        total = np.ptp(np.cumsum([0, *errors]))
        is_large = total > max(_LARGE * np.ptp(values), _NEGLIGIBLE * abs(values).max())
        if is_large and _are_systematic(errors, np.diff(values), _SIGNIFICANCE / int(observed.any(0).sum())):
            worst = int(abs(errors).argmax())
            misses.append(
                f"for {name} on {levels.times[rows[worst + 1]]} it predicts {values[worst + 1] + errors[worst]:.4g} "
                f"from the row before, where the table has {values[worst + 1]:.4g}"
            )
    if misses:
        hidden = [name for name, is_seen in zip(dynamics.state_names, observed.any(0), strict=True) if not is_seen]
        hidden = hidden * (len(hidden) > dynamics.on_simplex)
        unseen = f", and neither is today's {', '.join(hidden[:8])}, which only the model gives" * bool(hidden)
        warn(
            f"the model misses the record, so the projection is not to be trusted{unseen}. Its errors are large, and "
            f"are no mere noise: {misses[0]}. Fit the model first{', with fit.initial_state=true' * bool(hidden)}, "
            "or let a parameter drift with estimator.drift."
        )


def _are_systematic(errors: Errors, changes: Errors, significance: float) -> bool:
    """Return whether the errors are far larger than the series' changes, run on one side, or have a bias.

    The test for a bias is the CUSUM test. Its scale comes from successive differences, which a bias does not inflate.
    """
    from scipy.special import stdtrit

    if len(errors) > 2 and np.linalg.norm(errors) > _WORSE * np.linalg.norm(changes):
        return True
    if len(errors) < _FEWEST:
        return False
    sd_of_sum = np.sqrt(len(errors) * np.square(np.diff(errors)).mean() / 2)
    # A random walk passes either of two bounds about four times as often as it ends beyond one.
    is_biased = abs(errors.cumsum()).max() > stdtrit(len(errors) // 2, 1 - significance / 4) * sd_of_sum
    return bool(is_biased) or stay_on_one_side(errors, significance)
