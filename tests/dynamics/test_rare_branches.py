"""A rare branch of a formula keeps its probability in the nodes and the means, whatever else is noisy."""

import math

import pytest
import torch
from scipy.stats import norm

from popctrl import Equations, PopctrlWarning, SimplexLDS, with_inputs, with_noise
from popctrl.dynamics.noise import joint_rule
from popctrl.dynamics.noise.quadrature import mean_values, noise_nodes
from popctrl.estimators.kalman.filter_bank import central_differences, sigma_points
from popctrl.estimators.kalman.parameter_noise import at_sigma_points


def model(formula, others=0, **inputs):
    names = [f"a{k}" for k in range(others)]
    parameters = {"w": 1.0, "p": 0.0125} | dict.fromkeys(names, 1.0)
    moved = {"x": " * ".join(["x", *parameters]) + " - u"}
    plain = Equations({"x": 1}, {"u": [0, 1]}, parameters=parameters, next=moved, on_simplex=False)
    return with_noise(with_inputs(plain, inputs), {"w": formula} | dict.fromkeys(names, "exp(0.2 * normal)"))


RARE = {
    "uniform < 0.01": 0.01,
    "uniform < 3e-4": 3e-4,
    "uniform > 1 - 7e-7": 7e-7,
    "uniform < p / 3": 0.0125 / 3,
    "abs(uniform - 0.5005) < 4e-4": 8e-4,
}


@pytest.mark.parametrize("event", RARE)
@pytest.mark.parametrize(("others", "count"), [(0, 4), (3, 32), (2, 6), (12, 6)])
def test_a_catastrophe_keeps_its_chance(event, others, count):
    noisy = model(f"exp(0.1 * normal) * where({event}, 0.05, 1)", others)
    values, weights = noise_nodes(noisy, count=count, most=4 * count)
    assert (weights > 0).all()
    assert float(weights[values["w"] < 0.2].sum()) == pytest.approx(RARE[event], rel=1e-5)
    mean = math.exp(0.005) * (1 - 0.95 * RARE[event])
    assert float(weights @ values["w"]) == pytest.approx(mean, rel=1e-8)
    assert float(mean_values(noisy, 1, 1)["w"]) == pytest.approx(mean, rel=1e-8)
    for k in range(others):
        assert float(weights @ values[f"a{k}"] ** 2) == pytest.approx(math.exp(0.08), rel=1e-8)


def test_a_jump_in_a_normal_draw_keeps_its_chance():
    noisy = model("uniform + 100 * (normal < -2.33)", 3)
    values, weights = noise_nodes(noisy, most=128)
    assert float(weights[values["w"] > 50].sum()) == pytest.approx(norm.cdf(-2.33), rel=1e-3)
    assert float(mean_values(noisy, 1, 1)["w"]) == pytest.approx(0.5 + 100 * norm.cdf(-2.33), rel=1e-3)


def test_the_mean_follows_a_chance_that_changes():
    noisy = model("exp(0.1 * normal) * 1000 * (uniform < p)", p="3e-4 * (1 + time)")
    expected = [0.3 * k * math.exp(0.005) for k in range(1, 15)]
    assert mean_values(noisy, 1, 14)["w"].tolist() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("is_estimated", [False, True])
@pytest.mark.parametrize(("event", "chance"), [*RARE.items(), ("normal + 0 * uniform < -2.33", norm.cdf(-2.33))])
def test_the_filter_has_the_mean_and_the_variance_of_a_rare_event(event, chance, is_estimated):
    own = {"w": torch.ones(1, dtype=torch.float64)} if is_estimated else {}
    noisy = model(f"w + 0.001 * normal + 100 * ({event})")
    mean, slope, curvature = central_differences(at_sigma_points(noisy, sigma_points(1), 1, own)["w"])
    assert float(mean) - 1 == pytest.approx(100 * chance, rel=0.005)
    assert float(slope.hypot(curvature)) ** 2 == pytest.approx(1e4 * chance * (1 - chance) + 1e-6, rel=0.005)


def test_more_branches_than_nodes_all_keep_their_chances():
    formula = (
        "exp(0.01 * normal) * where(uniform < 0.001, 0.01, where(uniform < 0.003, 0.1, 1 + 9 * (uniform > 0.996)))"
    )
    values, weights = noise_nodes(model(formula, 2), count=4, most=16)
    found = torch.bincount(values["w"].log10().round().long() + 2, weights)
    assert found.tolist() == pytest.approx([0.001, 0.002, 0.993, 0.004], rel=1e-8)


def test_sampled_combinations_are_uncorrelated():
    values, weights = noise_nodes(model("where(uniform < 0.002, 0, 1)", 4), most=128)
    total = sum(values[f"a{k}"] - math.exp(0.02) for k in range(4))
    assert len(weights) == 128
    assert float(weights @ total**2) == pytest.approx(4 * (math.exp(0.08) - math.exp(0.04)), rel=1e-6)
    assert abs(float(weights @ (total * (values["w"] == 0))) / 0.002) < 1e-5


def test_a_rare_branch_of_a_stochastic_matrix_keeps_its_chance():
    formula = "where(uniform < 3e-4, 1/2, A + (1/2 - A) * 0.1 / (1 + exp(normal)))"
    identity = torch.eye(2).double()
    values, weights = noise_nodes(with_noise(SimplexLDS(identity, identity), {"A": formula}), count=6, most=24)
    assert float(weights[values["A"][:, 0, 0] < 0.6].sum()) == pytest.approx(3e-4, rel=1e-8)
    assert float(weights @ values["A"][:, 1, 0]) == pytest.approx(3e-4 * 0.5 + (1 - 3e-4) * 0.025, rel=1e-8)
    assert torch.allclose(values["A"].sum(-2), torch.ones(1).double())


def test_weights_that_could_not_be_fitted_get_a_warning(monkeypatch):
    monkeypatch.setattr(joint_rule, "_SWEEPS", 1)
    monkeypatch.setattr(joint_rule, "_sampled", joint_rule._sampled.__wrapped__)
    with pytest.warns(PopctrlWarning, match="do not suffice for the 9 noisy numbers"):
        noise_nodes(model("uniform", 8), most=24)
