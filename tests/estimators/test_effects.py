"""The estimator's doubt about what the controls do."""

import numpy as np
import pytest
import torch

import popctrl
from popctrl.estimators.base import quantiles
from popctrl.estimators.kalman.gaussian_sum import components
from popctrl.estimators.priors import Priors

PEOPLE, START = 200_000, torch.tensor([0.999, 0.001, 0], dtype=torch.float64)
EASED = [0.8] * 30 + [0.2] * 30


def epidemic(cut="0.6", **parameters):
    new = f"beta * (1 - {cut} * u - 0.1 * v) * S * I"
    rates = {"S": f"-{new}", "I": f"{new} - 0.1 * I", "R": "0.1 * I"}
    states, dials = dict(zip("SIR", START.tolist(), strict=True)), {"u": [0, 1], "v": [0, 1]}
    return popctrl.Equations(states, dials, rates, {"beta": 0.25, **parameters})


def estimator_of(model, unknown):
    seen = popctrl.Reports(new=["I"], reporting=0.4)
    return popctrl.KalmanFilter(model, seen, PEOPLE, unknown, drift=["beta"], noise=0, shocks=0)


def filtered(estimator, levels, strength, runs):
    """Have the estimator read binomial epidemics whose beta wanders, and in which u has this true strength."""
    rng = np.random.default_rng(0)
    s, i, beta = np.full(runs, PEOPLE - 200), np.full(runs, 200), 0.25 * np.exp(0.15 * rng.normal(size=runs))
    estimator.reset(START.expand(runs, -1))
    for u in levels:
        new = rng.binomial(s, beta * (1 - 0.6 * strength * u) * i / PEOPLE)
        s, i, beta = s - new, i + new - rng.binomial(i, 0.1), beta * np.exp(0.015 * rng.normal(size=runs))
        report = popctrl.Report(torch.tensor(rng.binomial(new, 0.4) / PEOPLE).unsqueeze(-1))
        estimator.update(START.new_tensor([u, 0]).expand(runs, -1), report)
    return estimator


def band(estimator, key):
    return quantiles(estimator().factors[key], [0.025, 0.975], -1)


def test_controls_are_named_one_by_one_as_a_group_or_all_together():
    ages = popctrl.compose(["experiment=doses_by_age"]).scenario.dynamics
    assert Priors.of(ages, {"controls": 0.2}, None).parameters == {"strength of doses": 0.2}
    found = Priors.of(ages, {"doses_g1": 0, "doses_g2": 0.1, "controls": 0.2}, None)
    assert found.parameters == {"strength of doses_g2": 0.1, "strength of doses_g3": 0.2}
    assert not Priors.of(ages, {"controls": 0}, None).doubting_others(ages, 0.3).parameters
    assert Priors.of(popctrl.SIR(), None, ["prevention"]).drifting == ("strength of prevention",)
    with pytest.raises(popctrl.SettingError, match="contact does just what no intervention does.*prevention"):
        popctrl.KalmanFilter(popctrl.SIR(), unknown={"contact": 0.3})


def test_a_control_whose_effect_is_an_unknown_parameter_is_not_doubted_twice():
    model = epidemic("effect", effect=0.6)
    found = Priors.of(model, {"effect": 0.2}, ["beta"]).doubting_others(model, 0.3)
    assert found.effects == {"effect": ("u",), "strength of v": ("v",)}


@pytest.mark.parametrize("effects", range(1, 5))
def test_the_components_have_the_moments_of_the_prior_and_nearly_its_tails(effects):
    weights, means, sd = components(effects)
    assert (weights @ means).abs().max() < 1e-12
    assert ((means.T * weights) @ means + sd**2 * torch.eye(effects)).allclose(torch.eye(effects).double())
    assert (weights @ torch.special.ndtr((-1.2816 - means) / sd)).tolist() == pytest.approx([0.1] * effects, abs=0.015)


def test_the_band_of_a_learnt_effect_holds_the_truth_where_one_gaussian_fails():
    covered = []
    for applied in (0, 1):  # the effect of a control that is said not to be used keeps one Gaussian
        estimator = estimator_of(epidemic("effect", effect=0.6), {"effect": 0.3, "I": 0.5})
        estimator.expect_controls(START.new_tensor([[applied, 0]]), doubted=False)
        low, high = band(filtered(estimator, EASED, 0.6, 60), "effect")
        covered.append(float(((low < 0.6) & (high > 0.6)).double().mean()))
    assert covered[0] < 0.75 and covered[1] >= 0.85


@pytest.mark.parametrize("strength", [0.6, 1.25])
def test_a_strength_is_learnt_from_a_change_of_control(strength):
    estimator = filtered(estimator_of(epidemic(), {"u": 0.3}), [0] * 20 + [0.6] * 20, strength, 8)
    low, high = band(estimator, "strength of u").median(-1).values
    assert low < strength < high and not low < 1 < high


def test_one_level_teaches_next_to_nothing_and_only_lifting_it_is_uncertain():
    doubted, sure = (filtered(estimator_of(epidemic(), {"u": sd}), [0.7] * 40, 1, 4) for sd in (0.3, 0))
    low, high = band(doubted, "strength of u")
    assert (low < 0.66).all() and (high > 1.5).all()

    def spread(estimator, u):
        return estimator().futures(START.new_tensor([u, 0]).expand(4, 10, -1))[..., -1, 1].log().std(-1).mean()

    assert spread(doubted, 0.7) < 1.5 * spread(sure, 0.7) and spread(doubted, 0) > 2 * spread(sure, 0)


def test_each_member_follows_the_model_with_its_own_strength():
    estimator = popctrl.KalmanFilter(popctrl.SIR(), unknown={"prevention": 0.3}, noise=0, shocks=0, members=20)
    estimator.reset(START)
    estimate, u = estimator(), START.new_tensor([0.5, 0.5]).expand(6, -1)
    weakest = int(estimate.factors["strength of prevention"].argmin())
    cut = 0.5 * estimate.factors["strength of prevention"][weakest]
    expected = popctrl.roll_out(popctrl.SIR(), START, torch.stack([cut, 1 - cut]).expand(6, -1))
    assert cut < 0.4 and estimate.futures(u)[weakest].allclose(expected, atol=1e-9)


def test_a_checkpoint_of_one_gaussian_goes_on_as_it_was():
    before, after = (estimator_of(epidemic("effect", effect=0.6), {"effect": 0.3}) for _ in range(2))
    before.expect_controls(START.new_zeros(1, 2), doubted=False)
    after.reset(START.expand(2, -1))
    assert after.weights.shape[-1] == 5 * filtered(before, EASED[:5], 1, 2).weights.shape[-1]
    after.load_state_dict(before.state_dict())
    for estimator in (before, after):
        estimator.update(START.new_ones(2, 2), popctrl.Report(START.new_full((2, 1), 1e-4)))
    assert after().states.equal(before().states)


@pytest.mark.filterwarnings("ignore:With 33 states")
def test_a_model_of_many_states_learns_a_strength_too():
    ages = f"dynamics.contacts={np.ones((11, 11)).tolist()} dynamics.group_sizes={[1] * 11}".replace(", ", ",")
    model = popctrl.compose(["dynamics=age_sir", *ages.split()]).scenario.dynamics
    estimator = popctrl.KalmanFilter(model, unknown={"prevention": 0.3}, noise=0.002, shocks=0)
    x = torch.as_tensor(model.initial_state, dtype=torch.float64).unsqueeze(0)
    estimator.reset(x)
    for _ in range(4):
        x = model(x, x.new_tensor([[0.35, 0.65]]))
        estimator.update(x.new_tensor([[0.5, 0.5]]), popctrl.Report(x))
    assert band(estimator, "strength of prevention").flatten().tolist() == pytest.approx([0.7, 0.7], abs=0.02)
