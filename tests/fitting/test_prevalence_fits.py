"""Fits to levels (prevalence): the estimates, their errors, and their bounds."""

import numpy as np
import pytest
import torch
from sample_records import CONTROLS, GUESS, STATES, TRUTH, counted, hares_and_lynxes, pelts
from support import close, tensor, write

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


@pytest.mark.parametrize("likelihood", ["least_squares", "poisson", "multinomial"])
def test_true_parameters_come_back_past_hidden_states_and_gaps(likelihood):
    values = 1e4 * STATES
    values[:, 0] = values[3, 1] = values[1:, 2] = torch.nan
    found = popctrl.fit(GUESS, counted(values, 1e4), ["beta", "theta"], likelihood=likelihood)
    close([found.dynamics.beta, found.dynamics.theta], [0.6, 0.2], 1e-6)
    assert GUESS.beta == 0.3


def test_the_initial_state_is_fitted_on_request():
    values = 1e4 * STATES
    values[0] = values[:, 0] = torch.nan
    found = popctrl.fit(GUESS, counted(values, 1e4), ["beta", "theta"], fit_initial_state=True)
    close(found.states, STATES, 1e-7)


def test_standard_errors_equal_those_of_logistic_regression():
    model, days = popctrl.Selection(fitness=[0, 0]), np.arange(15)
    new = np.random.default_rng(0).binomial(500, 1 / (1 + np.exp(2 - 0.3 * days)))
    records = counted(np.stack([500 - new, new], 1), 500, tensor([[0, 0, 1]] * 15))
    found = popctrl.fit(model, records, ["fitness"], likelihood="multinomial", fit_initial_state=True)
    p, design = found.states[:, 1].numpy(), np.stack([np.ones(15), days], 1)
    close(design.T @ (new - 500 * p), [0, 0], 1e-3)
    close(
        found.standard_errors["fitness"], [0, np.linalg.inv(design.T * 500 * p * (1 - p) @ design)[1, 1] ** 0.5], 1e-9
    )


@pytest.mark.slow
def test_intervals_cover_the_truth():
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        counts = np.stack([rng.multinomial(2000, shares) for shares in STATES[:8].numpy()])
        found = popctrl.fit(
            TRUTH, counted(counts, 2000), ["beta", "theta"], likelihood="multinomial", initial_state=STATES[0]
        )
        covered.append(
            [abs(v - getattr(TRUTH, k)) <= 1.96 * found.standard_errors[k] for k, v in found.parameters.items()]
        )
    # The central 99.7% of a binomial with n = 100 and p = 0.95 starts at 88.
    assert all(88 <= hits < 100 for hits in np.sum(covered, 0))


def test_it_warns_of_what_the_data_cannot_identify():
    locked = tensor([[1, 0]] * 15)
    values = 1e4 * popctrl.roll_out(TRUTH, STATES[0], locked[:-1])
    with pytest.warns(popctrl.PopctrlWarning, match="cannot identify beta"):
        found = popctrl.fit(GUESS, counted(values, 1e4, locked), ["beta", "theta"])
    assert found.standard_errors["beta"].isinf() and found.dynamics.theta == pytest.approx(0.2)


def test_estimates_stay_within_bounds():
    with pytest.warns(popctrl.PopctrlWarning, match="beta ended on a bound"):
        found = popctrl.fit(GUESS, counted(1e4 * STATES, 1e4), ["beta", "theta"], bounds={"beta": [0.1, 0.4]})
    assert found.dynamics.beta == pytest.approx(0.4)


@pytest.mark.parametrize("likelihood", ["least_squares", "poisson"])
def test_equations_in_counts_are_fitted_with_a_hidden_start(likelihood, tmp_path):
    states, path = pelts(tmp_path)
    guess = hares_and_lynxes(birth=0.45, death=0.7)
    records = popctrl.read_records(guess, path, {"hares": "hares"}, controls={"cull": "cull"})
    found = popctrl.fit(guess, records, ["birth", "death"], likelihood=likelihood, fit_initial_state=True)
    close([found.dynamics.birth, found.dynamics.death], [0.55, 0.8], 1e-7)
    close(found.states, states, 1e-5)


def test_a_model_in_yaml_is_fitted_and_used_again(cli):
    write(
        "a.csv",
        "S,I,R,u\n" + "\n".join(",".join(map(str, row)) for row in torch.cat([STATES, CONTROLS[:, :1]], 1).tolist()),
    )
    data = "data.path=a.csv data.controls={prevention:u} figures=false"
    cli(f"fit dynamics=compartmental {data} fit.parameters=[beta,theta,xi] hydra.run.dir=fit")
    cli(f"advise --config-dir fit dynamics=fitted {data} horizon=3 hydra.run.dir=advice")
    close(list(popctrl.load_run("advice").config["dynamics"]["parameters"].values()), [0.6, 0.2, 0], 1e-5)
