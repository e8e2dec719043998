"""A nonlinear function of the state as the signal, in simulation, filtering, fitting and replays."""

import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from support import close, reports_of, tensor

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
START, IDLE, STEPS = (0.9, 0.1, 0.0), tensor([0, 1]), 20
# The first stays positive, and the second changes its sign as the epidemic goes on.
BY_HAND = {"load": lambda s, i: i**2 / (0.05 + i), "log_odds": lambda s, i: np.log(i / s)}
each_observable = pytest.mark.parametrize("name", BY_HAND)


class Sampled(popctrl.SIR):
    def __init__(self, beta):
        super().__init__(beta, 0.1, 0)

    def observable_functions(self):
        return {
            "load": lambda x: x[..., 1].square() / (0.05 + x[..., 1]),
            "log_odds": lambda x: x[..., 1].log() - x[..., 0].log(),
        }


def epidemic(beta):
    """S and I in each row, with any axes of `beta` after the rows."""
    s, i = [START[0] + 0 * beta], [START[1] + 0 * beta]
    for _ in range(STEPS):
        new = beta * s[-1] * i[-1]
        s, i = [*s, s[-1] - new], [*i, i[-1] + new - 0.1 * i[-1]]
    return np.array(s), np.array(i)


def records_of(name, values, **more):
    rows = len(values)
    levels, controls = torch.full((rows, 3), torch.nan).double(), IDLE.expand(rows, 2)
    times, observables = tuple(map(str, range(rows))), {name: tensor(values)}
    return popctrl.Records(times, levels, tensor([1] * rows), controls, False, observables=observables, **more)


@each_observable
def test_a_run_reports_it_late_and_in_part_beside_other_series(name):
    s, i = epidemic(0.5)
    settings = {"levels": [name, "I"], "new": ["I"], "reporting": {name: 0.5}, "delay": {name: 1.25}}
    reports, signal = reports_of(Sampled(0.5), STEPS, **settings)[1][0], BY_HAND[name](s, i)
    assert reports[:2, 0].isnan().all()
    close(reports[2:, 0], 0.5 * (0.75 * signal[2:-1] + 0.25 * signal[1:-2]), 1e-14)
    close(reports[:, 1:], np.stack([i[1:], -np.diff(s)], 1), 1e-15)


@each_observable
def test_in_a_finite_population_it_is_not_rounded_to_individuals(name):
    run, reports = reports_of(Sampled(0.5), 6, 200, 3, levels=[name], reporting=0.5)
    close(reports[:, :-1, 0], 0.5 * BY_HAND[name](*run.states[:, 1:, :2].numpy().transpose(2, 0, 1)), 1e-14)


@pytest.mark.parametrize(("name", "error"), [("load", 0.01), ("log_odds", 0.2)])
def test_the_filter_finds_the_posterior_that_quadrature_does(name, error):
    def means(beta):
        signal = BY_HAND[name](*epidemic(beta))
        return 0.8 * (0.5 * signal[2:] + 0.5 * signal[1:-1])

    values = means(0.5) + error * np.random.default_rng(0).normal(size=STEPS - 1)
    betas = 0.45 * np.exp(np.linspace(-0.6, 0.6, 2001))
    weights = np.exp(-(np.square((means(betas).T - values) / error).sum(1) + np.square(np.log(betas / 0.45) / 0.1)) / 2)

    seen = popctrl.Reports(0.8, 0.5, levels=[name], error=error)
    found = popctrl.KalmanFilter(Sampled(0.45), seen, unknown={"beta": 0.1}, noise=0, shocks=0, outliers=0)
    found.reset(tensor(START))
    for value in [np.nan, *values]:
        found.update(IDLE, popctrl.Report(tensor([value])))
    estimate = pickle.loads(pickle.dumps(found))()
    for members, exact in ((0.45 * estimate.factors["beta"], betas), (estimate.states[:, 0], epidemic(betas)[0][-1])):
        mean = np.average(exact, weights=weights)
        sd = np.average(np.square(exact - mean), weights=weights) ** 0.5
        close(members.mean(), mean, 0.3 * sd)
        close(members.std(), sd, 0, 0.1)


@each_observable
def test_the_filter_learns_from_it_with_its_default_settings(name):
    s, i = epidemic(0.5)
    found = popctrl.KalmanFilter(Sampled(0.35), popctrl.Reports(levels=[name]), unknown={"beta": 0.3})
    found.reset(tensor(START))
    for value in BY_HAND[name](s, i)[1:-1]:
        found.update(IDLE, popctrl.Report(tensor([value])))
    close(found().courses(STEPS, 1)["beta"], [0.5], 0.01)
    forecast = found.forecast(IDLE, [popctrl.Report(tensor([np.nan]))])
    close(forecast.median(), BY_HAND[name](s, i)[-1], 0, 0.02)


@each_observable
def test_a_fit_finds_the_least_squares_that_scipy_does(name):
    def means(beta):
        return 0.5 * BY_HAND[name](*epidemic(beta))[:-2]

    values = means(0.5) + 0.01 * np.random.default_rng(1).normal(size=STEPS - 1)
    best = minimize_scalar(lambda beta: np.square(means(beta) - values).sum(), (0.4, 0.6), tol=1e-12)
    jacobian = (means(best.x + 1e-6) - means(best.x - 1e-6)) / 2e-6

    records, seen = records_of(name, [np.nan, np.nan, *values]), popctrl.Reports({name: 0.5}, 2)
    found = popctrl.fit(Sampled(0.3), records, ["beta"], initial_state=START, observation=seen)
    close(found.parameters["beta"], best.x, 1e-7)
    close(found.standard_errors["beta"], (best.fun / (len(values) - 1) / (jacobian @ jacobian)) ** 0.5, 0, 1e-5)


@each_observable
def test_a_replay_makes_a_parameter_drift_until_the_model_follows_it(name):
    signal = BY_HAND[name](*epidemic(0.5))
    records = records_of(name, signal)
    records.values[0] = tensor(START)
    states = popctrl.ObservedDrift(Sampled(0.4), records, ["beta"]).states.numpy()
    close(BY_HAND[name](states[:, 0], states[:, 1]), signal, 0.05 * abs(signal).mean())
