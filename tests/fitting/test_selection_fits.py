"""Fits of the payoffs of a game, and of the fitness of variants."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from support import close, summary, tensor

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def test_payoffs_are_fitted_up_to_their_columns(cli):
    payoff, x, states = np.array([[-1, 1.5, 0], [-0.5, 0.5, 1], [0.5, 0, 0.2]]), np.array([0.7, 0.2, 0.1]), []
    for _ in range(80):
        states.append(x)
        x = x * (1 + 0.25 * (payoff @ x - x @ payoff @ x))
    pd.DataFrame(states, columns=["a", "b", "c"]).to_csv("a.csv", index=False)
    zeros = "[[0,0,0],[0,0,0],[0,0,0]]"
    model = f"dynamics=replicator dynamics.names=[a,b,c] dynamics.payoff={zeros} dynamics.control_payoffs=[{zeros}]"
    said = cli(f"fit {model} data.path=a.csv fit.parameters=[payoff] figures=false hydra.run.dir=fit").out
    close(summary("fit")["fit"]["parameters"]["payoff"], payoff - payoff.diagonal(), 1e-6)
    assert re.search(r"payoff\[a\]\[b\] +1.0000", said) and "dynamics=fitted" in said


def test_a_mean_over_a_period_is_fitted_as_one():
    shares = torch.softmax(tensor([[0, 0.2 * day - 3] for day in range(35)]), 1).reshape(5, 7, 2).mean(1).numpy()
    table = pd.DataFrame({"week": [f"2024-W{k + 1:02}" for k in range(5)], "a": shares[:, 0], "b": shares[:, 1]})
    model = popctrl.Selection(["a", "b"])
    found = popctrl.fit(model, popctrl.read_records(model, table, step="1d"), ["fitness"])
    close(found.parameters["fitness"], [0, 0.2], 1e-8)
