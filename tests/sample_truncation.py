"""Seeded counts of new cases from an SEIR epidemic, complete or with their last rows still filling."""

import warnings

import numpy as np
import torch

import popctrl
from popctrl.data.records import Arrivals
from popctrl.fitting.right_truncation import warn_of_truncation

SEIR = popctrl.Compartmental(
    compartments=["S", "E", "I", "R"],
    controls={"measures": [0, 1]},
    flows=[
        {"from": "S", "to": "E", "rate": 0.4, "contact": "I", "reduced_by": "measures"},
        {"from": "E", "to": "I", "rate": 1 / 3},
        {"from": "I", "to": "R", "rate": 0.2},
    ],
    initial={"S": 0.998, "E": 0.001, "I": 0.001},
)
WEEKDAYS = np.array([1.3, 1.2, 1.1, 1.1, 1.1, 0.8, 0.4])
FILLING = [0.04, 0.2, 0.37, 0.53, 0.66, 0.76, 0.83, 0.88, 0.92, 0.94]  # the share that is in, the last row first


def onsets(days, beta, cut, cut_from):
    """The share that falls ill on each day, and the last state, by a loop of this file's own."""
    s, e, i, shares = 0.998, 0.001, 0.001, []
    for day in range(days):
        infected, ill = beta * (1 - cut * (day >= cut_from)) * s * i, e / 3
        s, e, i = s - infected, e + infected - ill, i + ill - 0.2 * i
        shares.append(ill)
    return np.array(shares), torch.tensor([s, e, i, 1 - s - e - i], dtype=torch.float64)


def is_alarmed(seed, days, beta=0.4, cut=0.0, since=0, recorded=False, weekdays=False, span=1, filling=()):
    """Whether a table gets the warning. Measures have cut contact by `cut` for the last `since` days."""
    rng = np.random.default_rng(seed)
    means, today = onsets(days, beta, cut, days - since)
    people, dispersion = rng.choice([2e4, 2e5, 2e6]), rng.choice([1e-6, 0.005, 0.03])
    means = people * means * (np.resize(np.roll(WEEKDAYS, seed), days) if weekdays else 1)
    means = means[days % span :].reshape(-1, span).sum(1)
    means[len(means) - len(filling) :] *= filling[::-1] or 1
    counts = torch.full((days + 1, 1), torch.nan, dtype=torch.float64)
    counts[days % span + span :: span, 0] = torch.from_numpy(
        rng.poisson(means * rng.gamma(1 / dispersion, dispersion, len(means)))
    )
    controls = recorded * cut * (torch.arange(days + 1) >= days - since).double().unsqueeze(1)
    records = popctrl.Records(
        tuple(map(str, range(days + 1))),
        counts.new_full((days + 1, 4), torch.nan),
        counts.new_full((days + 1,), people),
        controls,
        are_counts=True,
        arrivals=Arrivals(("I",), counts, torch.full((days + 1, 1), span)),
        step="1d",
    )
    with warnings.catch_warnings(record=True, action="always") as said:
        warn_of_truncation(SEIR, records, popctrl.Reports(), today)
    return any("may be incomplete" in str(each.message) for each in said)
