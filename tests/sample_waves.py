"""An epidemic whose transmission rate swings, for the tests of advice, backtests and replays."""

import numpy as np
import pandas

import popctrl

PEOPLE, SIR = 1_000_000, popctrl.SIR(0.2, 0.1, 0)
MODEL = "dynamics.beta=0.2 dynamics.theta=0.1 dynamics.xi=0"
READ = f"{MODEL} data.path=a.csv data.new={{I:cases}} data.population={PEOPLE} observation.reporting=0.5"
SEIR = "dynamics=seir dynamics.parameters={beta:0.5,sigma:0.33333,theta:0.2,xi:0.0055556} observation.reporting=0.4"
ITALY, WORLD = "dpc-covid19-ita-andamento-nazionale.csv", "worldwide-aggregate.csv"


def waves(days, measures=0.0, weekdays=False):
    """A table of a daily SIR whose beta swings, with its states and its beta."""
    beta, prevention = 0.16 * np.exp(0.35 * np.cos(np.arange(days + 1) / 15)), np.resize(measures, days)
    rng, states, cases = np.random.default_rng(0), [np.array([PEOPLE - 300, 300, 0])], []
    for day in range(days):
        s, i, _ = states[-1]
        new, healed = rng.binomial(s, beta[day] * (1 - prevention[day]) * i / PEOPLE), rng.binomial(i, 0.1)
        states.append(states[-1] + [-new, new - healed, healed])
        cases.append(rng.binomial(new, 0.5 * ([1.3, 1.2, 1.1, 1.1, 1.1, 0.7, 0.5][day % 7] if weekdays else 1)))
    columns = {"date": pandas.date_range("2024-01-01", periods=days), "cases": cases, "measures": prevention}
    return pandas.DataFrame(columns), np.array(states) / PEOPLE, beta


def read_waves(table, **options):
    return popctrl.read_records(SIR, table, new={"I": "cases"}, population=PEOPLE, **options)
