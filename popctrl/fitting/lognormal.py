"""What the lognormal likelihood needs beside its residuals: positive data, and centred rows of shares."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.errors import SettingError
from popctrl.fitting.observation_vector import ObservationVector


def require_positive(data: ObservationVector) -> None:
    """Refuse an observation that has no logarithm."""
    if len(wrong := np.flatnonzero(data.observed <= 0)):
        first, records = wrong[0], data.records
        other = "negative_binomial" if records.are_counts and data.observed.min() == 0 else "least_squares"
        raise SettingError(
            "likelihood",
            f"lognormal needs values above 0, and {len(wrong)} are not: {data.title(data.columns[first])} is "
            f"{data.observed[first]:g} at {records.times[data.rows[first]]}. Nothing is dropped or added for you. Use "
            f"{other}, which allows them; or leave those rows out with data.start and data.end, or those cells empty.",
        )


def with_matched_rows(data: ObservationVector, expected: Float[Tensor, " entries"]) -> Float[Tensor, " entries"]:
    """Return the predictions, with each row whose sum is fixed scaled to the geometric mean of its observations.

    Only the ratios within such a row are data. Its log errors are then centred, as in the logistic-normal distribution.
    """
    rows = torch.from_numpy(data.rows)
    is_part = data.has_fixed_sum[rows] & torch.from_numpy(data.columns < data.size)
    if not is_part.any():
        return expected
    gaps = (torch.from_numpy(data.observed) / expected.where(is_part, 1)).log().where(is_part, 0)
    zeros = expected.new_zeros(len(data.has_fixed_sum))
    means = zeros.index_add(0, rows, gaps) / zeros.index_add(0, rows, is_part.to(gaps)).clamp(min=1)
    return expected * means[rows].where(is_part, 0).exp()
