"""The default estimator against exact and brute-force filters."""

import numpy as np
import pytest
import torch
from support import close, tensor

import popctrl
from popctrl.estimators.base import quantiles
from popctrl.estimators.kalman import transition_model

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
IDLE, PEOPLE, START = tensor([0, 1]), 20_000, tensor([0.995, 0.005, 0])
SEEN = popctrl.Reports(new=["I"], reporting=0.5)


@pytest.fixture(params=["few states", pytest.param("many states", marks=pytest.mark.slow)])
def either_method(request, monkeypatch):
    """Runs a test again under the method for many states."""
    if request.param == "many states":
        monkeypatch.setattr(transition_model, "LARGE_MODEL", 0)


def test_on_a_linear_system_it_is_the_kalman_filter():
    rng, A, B = np.random.default_rng(0), np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[1.0], [0.5]])
    model = popctrl.LDS(A.tolist(), B.tolist())
    seen = popctrl.Reports(levels=model.state_names[:1], reporting=0.5, error=0.3)
    found = popctrl.KalmanFilter(model, seen, unknown={model.state_names[1]: 0.5}, noise=0, shocks=0.2, outliers=0)
    mean, covariance, H = np.array([1.0, -2.0]), np.diag([0, 1.0]), np.array([0.5, 0])
    found.reset(tensor(mean))
    for t in range(30):
        u, y = rng.normal(size=1), np.nan if t % 7 == 3 else rng.normal()
        mean, covariance = A @ mean + B @ u, A @ covariance @ A.T + 0.04 * np.eye(2)
        if np.isfinite(y):
            gain = covariance @ H / (H @ covariance @ H + 0.09)
            mean, covariance = mean + gain * (y - H @ mean), covariance - np.outer(gain, H @ covariance)
        found.update(tensor(u), popctrl.Report(tensor([y])))
        estimate = found()
        close(estimate.state, mean, 1e-9)
        close(estimate.states.T.cov(correction=0), covariance, 1e-9)


def epidemics(rng, betas, first):
    """A binomial SIR with theta = 0.1, apart from the product's. Yields I and half of the new infections."""
    s, i = PEOPLE - first, first
    for beta in betas:
        new = rng.binomial(s, beta * i / PEOPLE)
        s, i = s - new, i + new - rng.binomial(i, 0.1)
        yield i, rng.binomial(new, 0.5)


def filtered(counts, seen=SEEN, **options):
    """The estimate after each count."""
    found = popctrl.KalmanFilter(popctrl.SIR(0.22, 0.1, 0), seen, PEOPLE, **options)
    counts = tensor(np.array(counts, dtype=float))
    found.reset(START.expand(*counts.shape[1:], 3))
    for count in counts:
        found.update(IDLE, popctrl.Report(count.unsqueeze(-1) / PEOPLE))
        yield found


@pytest.mark.slow
@pytest.mark.usefixtures("either_method")
def test_it_agrees_with_a_large_particle_filter():
    from scipy.stats import binom

    rng, size = np.random.default_rng(1), 400_000
    counts = [count for _, count in epidemics(rng, [0.3] * 25, 100)]
    beta, i = (
        0.22 * np.exp(0.3 * rng.normal(size=size)),
        np.round(100 * np.exp(0.7 * rng.normal(size=size))).astype(int),
    )
    s, estimates = PEOPLE - i, filtered(counts, unknown={"beta": 0.3, "I": 0.7}, members=4000)
    for t, (count, found) in enumerate(zip(counts, estimates, strict=True)):
        chance = np.minimum(beta * i / PEOPLE, 1)
        weights = binom.pmf(count, s, chance / 2)
        kept = rng.choice(size, size, p=weights / weights.sum())
        beta, s, i, chance = beta[kept], s[kept], i[kept], chance[kept]
        new = count + rng.binomial(s - count, chance / (2 - chance))
        s, i = s - new, i + new - rng.binomial(i, 0.1)
        if t in (7, 15, 24):
            for ours, theirs in ((PEOPLE * found().states[:, 1], i), (0.22 * found().factors["beta"], beta)):
                ours, exact = quantiles(ours, [0.1, 0.5, 0.9], 0), np.quantile(theirs, [0.1, 0.5, 0.9])
                close(ours, exact, 0, 0.05)
                assert 0.95 < np.ptp(ours.numpy()) / np.ptp(exact) < 1.25  # a normal belief loses a little


@pytest.mark.parametrize(("drift", "delay"), [(0, 0), (0, 7), pytest.param(0.02, 3, marks=pytest.mark.slow)])
def test_its_bands_cover_the_truth(drift, delay):
    rng, draws, steps = np.random.default_rng(2), 60, 50
    first = np.round(100 * np.exp(0.7 * rng.normal(size=draws))).astype(int)
    betas = 0.22 * np.exp(0.3 * rng.normal(size=draws) + drift * rng.normal(size=(steps + 1, draws)).cumsum(0))
    ill, counts = zip(*epidemics(rng, betas[:-1], first), strict=True)
    late = [np.full(draws, np.nan)] * delay + list(counts[: steps - delay])
    options = {"unknown": {"beta": 0.3, "I": 0.7}, "drift": ["beta"] * bool(drift), "members": 200}
    covered = []
    for t, found in enumerate(filtered(late, popctrl.Reports(0.5, delay, new=["I"]), **options)):
        if t % 5 == 4:
            estimate = found()
            members = torch.stack([PEOPLE * estimate.states[..., 1], 0.22 * estimate.factors["beta"]])
            (low, high), truth = quantiles(members, [0.025, 0.975], -1), tensor(np.array([ill[t], betas[t + 1]]))
            covered.append((low <= truth) & (truth <= high))
    for share in torch.stack(covered).double().mean((0, 2)):
        assert 0.9 <= share <= 0.99


def spoilt(kind, counts):
    counts = np.array(counts, dtype=float)
    if kind == "a missing week":
        counts[25:32] = np.nan
    if kind == "weekdays":
        counts = (counts * np.resize([1.3, 1.2, 1.1, 1.1, 1.1, 0.7, 0.5], len(counts))).round()
    if kind == "a dump":
        counts[33] += counts[:33].sum()
    return counts


@pytest.mark.parametrize("kind", ["a missing week", "weekdays", "a dump"])
@pytest.mark.usefixtures("either_method")
def test_it_survives(kind):
    ill, counts = zip(*epidemics(np.random.default_rng(3), [0.2] * 50, 100), strict=True)
    for t, found in enumerate(filtered(spoilt(kind, counts), unknown={"beta": 0.3}, drift=["beta"])):
        if t >= 25:
            estimate = found()
            assert float(PEOPLE * estimate.state[1]) == pytest.approx(ill[t], rel=0.25)
            assert float(estimate.courses(t + 2, 1)["beta"]) == pytest.approx(0.2, rel=0.25)


@pytest.mark.usefixtures("either_method")
def test_it_learns_the_size_of_the_drift_and_of_the_noise():
    rng, steps = np.random.default_rng(4), 80
    calm = [count for _, count in epidemics(rng, [0.16] * steps, 100)]
    swinging = [count for _, count in epidemics(rng, 0.16 * np.exp(0.5 * np.sin(np.arange(steps) / 4)), 100)]
    noisy = (calm * np.exp(0.25 * rng.normal(size=steps))).round()
    calm, swinging, noisy = (
        [*filtered(counts, drift=["beta"])][-1].diagnostics() for counts in (calm, swinging, noisy)
    )
    drift, noise = "learning/size_of_drift", "learning/size_of_noise"
    assert swinging[drift] > 4 * max(calm[drift], noisy[drift])
    assert 0.15 < noisy[noise] < 0.3 and max(calm[noise], swinging[noise]) < 0.04


@pytest.mark.usefixtures("either_method")
def test_series_of_different_delays_and_an_unknown_reporting():
    line = "observation=reports observation.new=[I] observation.levels=[R] observation.delay={I:4.5,R:1} horizon=25"
    line += " baselines=[]"
    experiment = popctrl.compose(
        f"{line} observation.reporting={{I:0.4}} model.beta=0.4 estimator.unknown={{beta:0.3}}".split()
    )
    run = popctrl.simulate(experiment.scenario, policy := experiment.policies["gpc_simplex"])
    close(policy.estimate.state, experiment.scenario.state_after(run), 0, 0.01)
    close(policy.estimate.courses(26, 1)["beta"], [[0.5]], 0.005)
    counts = [0.6 * count for _, count in epidemics(np.random.default_rng(5), [0.22] * 90, 100)]
    *_, found = filtered(counts, unknown={"reporting": 0.7})
    close(found().factors["reporting"].median(), 0.6, 0.03)


@pytest.mark.parametrize(
    "line",
    [
        "dynamics=seir_vaccination observation.new=[I] population=1e4 estimator.drift=[beta]",
        "dynamics=age_sir observation.new=[I] population=1e5 estimator.unknown={I:0.5} estimator.members=50",
        "experiment=rps observation.levels=[rock] population=500",
        "experiment=lds observation.error=0.1",
        "experiment=season observation.delay=2 estimator.unknown={beta:0.2}",
    ],
)
@pytest.mark.usefixtures("either_method")
def test_it_follows_any_dynamics(line):
    experiment = popctrl.compose(f"{line} observation=reports horizon=14 baselines=[]".split())
    run = popctrl.simulate(experiment.scenario, policy := next(iter(experiment.policies.values())))
    low, high = quantiles(policy.estimate.states, [0.002, 0.998], -2)
    truth = experiment.scenario.state_after(run)
    assert ((low - 1e-6 <= truth) & (truth <= high + 1e-6)).all()
    close(policy.estimate.state, truth, 0.2 if "lds" in line else 0.05)


@pytest.mark.usefixtures("either_method")
def test_a_model_that_cannot_be_compiled():
    class Branching(popctrl.SIR):
        def forward(self, x, u):
            return super().forward(x, u) if float(x.min()) >= 0 else x

    found = popctrl.KalmanFilter(Branching(0.4), unknown={"beta": 0.3}, members=20, noise=0, shocks=0)
    found.reset(x := tensor([0.9, 0.1, 0]))
    for _ in range(3):
        found.update(IDLE, popctrl.Report(x := popctrl.SIR(0.5)(x, IDLE)))
    close(found().courses(4, 1)["beta"], [0.5], 0.01)
