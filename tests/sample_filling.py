"""Simulated epidemics whose counts fill up, as tables with and without versions."""

import numpy as np
import pandas as pd

import popctrl

PEOPLE, REPORTING, THETA = 1_000_000, 0.4, 0.125
SEEN = {"new": {"I": "cases"}, "population": PEOPLE}
START = pd.Timestamp("2031-01-05")


def model(beta=0.22):
    return popctrl.SIR(beta, THETA, 0)


def epidemic(rng, days, beta=0.2, drift=0.0):
    """A chain-binomial SIR. Return the share that is ill after each day, and the cases that each day will have.

    The logarithm of beta takes a random walk, whose steps have the standard deviation `drift`.
    """
    well, ill, rows = PEOPLE - 1000, 1000, []
    for _ in range(days):
        beta *= rng.lognormal(0, drift) if drift else 1
        new = rng.binomial(well, beta * ill / PEOPLE)
        well, ill = well - new, ill + new - rng.binomial(ill, THETA)
        rows.append((ill / PEOPLE, rng.binomial(new, REPORTING)))
    ill, cases = np.array(rows).T
    return ill, cases.astype(int)


def by_age(rng, counts, shares, revision=0.0):
    """The part of each count that is in at each age. A count's odds of being in are off by one lognormal factor."""
    odds = np.array(shares) / (1 - np.array(shares)) * np.exp(revision * rng.standard_normal((len(counts), 1)))
    chances = np.diff(odds / (1 + odds), prepend=0, append=1)
    return np.array([rng.multinomial(count, each) for count, each in zip(counts, chances, strict=True)]).cumsum(1)


def versions(filled, gap=1, first=0):
    """The table with a version after each row from `first` on, from the result of `by_age`."""
    dates, oldest = START + pd.to_timedelta(gap * np.arange(len(filled)), "D"), filled.shape[1] - 1
    rows = [
        (dates[now], dates[row], filled[row, min(now - row, oldest)])
        for now in range(first, len(filled))
        for row in range(now + 1)
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "cases"])


def newest(filled, gap=1):
    """The table as it stands after its last row."""
    return versions(filled, gap, len(filled) - 1).drop(columns="as_of")


def read(table, **options):
    as_of = {"as_of": "as_of"} if "as_of" in table else {}
    return popctrl.read_records(model(), table, time="date", step="1d", **as_of, **SEEN, **options)
