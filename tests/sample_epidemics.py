"""Simulated epidemics with known parameters, for the tests of `data`, `fitting` and `forecasting`."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

import popctrl

PEOPLE, START, GUESS = 200_000, [0.9995, 0.0005, 0], popctrl.SIR(0.5, 0.1, 0)
FIRST = date(2024, 1, 1)
READ = f"data.path=a.csv data.population={PEOPLE} data.new={{I:cases}}"


def epidemic(days=140, beta=0.22, theta=0.1):
    """The states, and each day's infections. This owes nothing to popctrl."""
    (s, i, r), states, infections = START, [START], []
    for rate in np.broadcast_to(beta, days):
        infections.append(rate * s * i)
        s, i, r = s - infections[-1], i + infections[-1] - theta * i, r + theta * i
        states.append([s, i, r])
    return PEOPLE * np.array(states), PEOPLE * np.array(infections)


def noisy(means, seed, dispersion=0.05):
    return np.random.default_rng(seed).negative_binomial(1 / dispersion, 1 / (1 + dispersion * means))


def weekly(daily):
    return daily.reshape(-1, 7).sum(1)


def dated(every=1, **columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({"date": [FIRST + timedelta(every * (k + 1) - 1) for k in range(count)], **columns})


def records_of(table, model=GUESS, **reading):
    counted = {} if {"columns", "cumulative"} & set(reading) else {"new": {"I": "cases"}}
    return popctrl.read_records(model, table, **{"population": PEOPLE, "step": "1d"} | counted | reading)


def fitted(table, names=("beta", "reporting"), model=GUESS, options=None, **reading):
    records = records_of(table, model, **reading)
    return popctrl.fit(model, records, list(names), **{"likelihood": "negative_binomial"} | (options or {}))


def estimates(found):
    return [float(value) for value in found.parameters.values()]
