"""The estimator's method for many states, against the Kalman filter and against the method for few."""

import copy
import math

import numpy as np
import pytest
import torch
from support import close, tensor

import popctrl
from popctrl.estimators.base import quantiles
from popctrl.estimators.kalman import transition_model

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
GROUPS, IDLE = 11, tensor([0, 1])  # 33 states
ILL = slice(GROUPS, 2 * GROUPS)


@pytest.fixture
def both_methods(monkeypatch):
    """Makes a filter of each method, that for many states first."""

    def make(start, *arguments, **options):
        many, few = (popctrl.KalmanFilter(*arguments, **options) for _ in range(2))
        for found, least in ((many, 0), (few, math.inf)):
            with monkeypatch.context() as patch:
                patch.setattr(transition_model, "LARGE_MODEL", least)
                found.reset(start)
        return many, few

    return make


def linear_system(rng, size):
    A, B = 1.02 * np.linalg.qr(rng.normal(size=(size, size))).Q, rng.normal(size=(size, 1))
    return A, B, popctrl.LDS(A.tolist(), B.tolist())


def regions(beta):
    """An SIR of regions in a row, in which only neighbours meet."""
    flows = [
        {"from": "S", "to": "I", "rate": "beta", "contact": "I", "scaled_by": "contact"},
        {"from": "I", "to": "R", "rate": 0.1},
    ]
    contacts = 9 * np.eye(GROUPS) + 0.5 * (np.eye(GROUPS, k=1) + np.eye(GROUPS, k=-1))
    controls, start = ["prevention", "contact"], {"S": 0.995, "I": 0.005}
    return popctrl.Compartmental(list("SIR"), controls, flows, {"beta": beta}, start, 1, contacts, [1] * GROUPS)


def by_region(model, **options):
    return popctrl.Reports(0.5, new=model.state_groups()["I"], **options)


@pytest.mark.parametrize(
    ("size", "series", "steps"), [(48, 40, 12), pytest.param(150, 70, 100, marks=pytest.mark.slow)]
)
def test_on_a_linear_system_it_is_the_kalman_filter(size, series, steps):
    """Each of two replicates has its own controls and its own gaps. The system is unstable, so errors could grow."""
    rng = np.random.default_rng(0)
    A, B, model = linear_system(rng, size)
    seen = popctrl.Reports(levels=model.state_names[:series], reporting=0.5, error=0.3)
    found = popctrl.KalmanFilter(model, seen, noise=0, shocks=0.2, outliers=0)
    means, covariances = rng.normal(size=(2, size)), np.zeros((2, size, size))
    found.reset(tensor(means))
    for _ in range(steps):
        u, y = rng.normal(size=(2, 1)), np.where(rng.random((2, series)) < 0.1, np.nan, rng.normal(size=(2, series)))
        found.update(tensor(u), popctrl.Report(tensor(y)))
        for k, is_seen in enumerate(np.isfinite(y)):
            mean, P = A @ means[k] + B @ u[k], A @ covariances[k] @ A.T + 0.04 * np.eye(size)
            H = 0.5 * np.eye(series, size)[is_seen]
            gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.09 * np.eye(len(H)))
            means[k], P = mean + gain @ (y[k, is_seen] - H @ mean), P - gain @ H @ P
            covariances[k] = (P + P.T) / 2
        estimate = found()
        close(estimate.state, means, 1e-9)
        close(torch.stack([members.T.cov(correction=0) for members in estimate.states]), covariances, 1e-9)


@pytest.mark.parametrize("error", [0.01, 0])
def test_on_a_linear_system_the_whole_bank_is_that_of_the_method_for_few(both_methods, error):
    """Calm steps leave the filters that expect shocks improbable, and then a shock and an outlier call on them."""
    rng = np.random.default_rng(1)
    A, B, model = linear_system(rng, 5)
    first, second, third = model.state_names[:3]
    seen = popctrl.Reports(delay={first: 1.5}, levels=[first, second, third], error=error)
    x = np.ones(5)
    many, few = both_methods(tensor(x), model, seen)
    history = [x] * 3
    for t in range(16):
        history.append(x := A @ x + B[:, 0] + 0.3 * (t == 8) * rng.normal(size=5))
        y = np.array([(history[-2][0] + history[-3][0]) / 2, x[1], x[2] + 5 * (t == 12)]) + error * rng.normal(size=3)
        if t in (4, 5):  # the second series pools two steps
            y[1] = np.nan if t == 4 else x[1] + history[-2][1]
        for found in (many, few):
            found.update(tensor([1]), popctrl.Report(tensor(y), goes_on=torch.tensor([False, t == 4, False])))
        for name in ("weights", "mean", "covariance"):
            close(getattr(many, name), getattr(few, name), 1e-7, 1e-7)
        close(many().state, few().state, 1e-7)


def test_a_covariance_that_rounding_left_indefinite_is_still_predicted():
    A, _, model = linear_system(np.random.default_rng(2), 32)
    found = popctrl.KalmanFilter(model, noise=0, shocks=0)
    found.reset(torch.ones(32).double())
    covariance = 1 - 1e-9 * np.eye(32)
    found.covariance[0, :32, :32] = tensor(covariance)
    found.update(tensor([0]), popctrl.Report([math.nan] * 32))
    close(found.covariance[0, :32, :32], A @ covariance @ A.T, 1e-9)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))])
def test_an_epidemic_that_spreads_unseen_gets_the_bands_of_the_method_for_few(both_methods, seed):
    """Only a total is reported, and all regions but one begin at 0. One linearisation for all filters fails here."""
    rng, true, x = np.random.default_rng(seed), regions(0.03), torch.zeros(3 * GROUPS).double()
    x[:GROUPS], x[0], x[GROUPS] = 1 / GROUPS, 1 / GROUPS - 1e-3, 1e-3
    filters = both_methods(x, regions(0.022), popctrl.Reports(0.5, new=["I"]), unknown={"beta": 0.3})
    for _ in range(45):
        report = true.arrivals(x, IDLE)[ILL].sum(0, keepdim=True) / 2 * math.exp(0.05 * rng.normal())
        x = true(x, IDLE)
        for found in filters:
            found.update(IDLE, popctrl.Report(report))
    ours, theirs = (quantiles(found().states[:, ILL] + 1e-7, [0.025, 0.5, 0.975], 0).log() for found in filters)
    assert ((ours - theirs).abs() <= 0.15 * (theirs[2] - theirs[0])).all()


def steered(steps, replicates, population=100_000, **options):
    true, believed = regions(0.03), regions(0.025)
    seen = by_region(true, delay=1.5)
    scenario = popctrl.Scenario(
        true, popctrl.InfectionCost(true), steps, replicates=replicates, population=population, observation=seen
    )
    estimator = popctrl.KalmanFilter(believed, seen, population, {"beta": 0.3, "reporting": 0.1}, **options)
    return scenario, popctrl.Estimated(popctrl.ConstantPolicy(believed, [0.1, 0.9]), estimator)


def test_a_run_goes_on_exactly_and_takes_up_a_checkpoint_of_the_method_for_few(monkeypatch):
    """Earlier releases had only that method, for a model of any size."""
    scenario, policy = steered(6, 2, noise=0, drift=["beta"], drift_size=0.01, members=200)

    def played(policy):
        stops = {}
        popctrl.simulate(
            scenario, policy, [lambda run: stops.update({run.steps: copy.deepcopy((run, policy.state_dict()))})]
        )
        return stops[3], policy.estimate.states

    def resumed(stop):
        fresh = copy.deepcopy(policy)
        fresh.load_state_dict(stop[1])
        popctrl.simulate(scenario, fresh, resume=stop[0])
        return fresh.estimate.states

    stop, whole = played(copy.deepcopy(policy))
    with monkeypatch.context() as patch:
        patch.setattr(transition_model, "LARGE_MODEL", math.inf)
        earlier_stop, earlier_whole = played(copy.deepcopy(policy))
    assert resumed(stop).equal(whole) and not earlier_whole.equal(whole)
    close(resumed(earlier_stop).mean(-2), earlier_whole.mean(-2), 0, 0.01)


@pytest.mark.slow
def test_its_bands_cover_the_truth():
    scenario, policy = steered(30, 40)
    truth = scenario.state_after(popctrl.simulate(scenario, policy))
    low, high = quantiles(policy.estimate.states, [0.025, 0.975], -2)
    assert 0.9 <= ((low <= truth) & (truth <= high)).double().mean() <= 0.99


@pytest.mark.slow
def test_advice_and_a_backtest_are_those_of_the_method_for_few(monkeypatch, tmp_path):
    rng, true, model = np.random.default_rng(3), regions(0.025), regions(0.02)
    names, states = true.state_groups()["I"], popctrl.roll_out(true, true.initial_state, IDLE.expand(23, 2))
    counts = np.c_[np.arange(24), rng.poisson(5e5 * true.arrivals(states, IDLE)[:, ILL])]
    np.savetxt(path := tmp_path / "cases.csv", counts, "%d", ",", header=",".join(["day", *names]), comments="")
    records = popctrl.read_records(model, path, new=dict(zip(names, names, strict=True)), population=1e6)

    def results():
        seen = popctrl.Reports(0.5)
        past = popctrl.advise(model, records, popctrl.InfectionCost(model), 3, observation=seen).retrospect
        scores = popctrl.backtest(model, records, observation=seen, period=2, first=5).scores
        return past.states[:, -1], past.parameters["reproduction number"][:, -1], scores[1]["relative_wis"]

    ours = results()
    monkeypatch.setattr(transition_model, "LARGE_MODEL", math.inf)
    for found, expected in zip(ours, results(), strict=True):
        close(found, expected, 0, 0.05)
