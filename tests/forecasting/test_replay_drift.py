"""A replay in which a drifting parameter takes the place of shocks."""

import numpy as np
import pandas
import pytest
from sample_waves import READ, SIR, read_waves, waves
from support import close

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def test_a_replay_puts_the_misfit_into_the_parameter(cli):
    table, states, beta = waves(126, [0] * 60 + [0.2] * 66)
    table.to_csv("a.csv")
    line = f"{READ} disturbance=observed data.controls={{prevention:measures}} estimator.drift=[beta] policy=idle"
    assert "The replay has no shocks" in cli(f"{line} comparators=[] figures=false hydra.run.dir=run").out
    runs = popctrl.load_run("run").trajectories
    close(runs["recorded"].states[0, 30:, 1], states[30:, 1], 0, 0.08)
    for run in runs.values():
        assert not run.gamma.any() and run.states[0, :, 2].diff().min() >= 0 >= run.states[0, :, 0].diff().max()
    records = read_waves(table, controls={"prevention": "measures"})
    model = popctrl.ObservedDrift(SIR, records, ["beta"], popctrl.Reports(0.5)).dynamics
    close(popctrl.dynamics.schedules.schedules(model, 30, 90)["beta"], beta[29:119], 0, 0.08)


def test_a_stated_error_keeps_the_drift_from_following_noise():
    decay = popctrl.Equations({"x": 10}, {"u": [0, 1]}, {"x": "-k * x"}, {"k": 0.2}, on_simplex=False)
    truth = 10 * 0.8 ** np.arange(30)
    table = pandas.DataFrame({"t": range(30), "x": truth + np.random.default_rng(0).normal(0, 0.2, 30)})
    records = popctrl.read_records(decay, table, {"x": "x"})
    replay = popctrl.ObservedDrift(decay, records, ["k"], popctrl.Reports(error=0.2))
    close(1 - replay.states[1:, 0] / replay.states[:-1, 0], [0.2] * 29, 0.04)
