"""The strength of a control, as a factor on its distance from the idle control."""

import math

import pytest
import torch

import popctrl
from popctrl.dynamics.base import idle_control, sample_points
from popctrl.dynamics.routes import amounts
from popctrl.dynamics.strengths import STRENGTHS, StrengthMap, acting_controls, with_strengths


def epidemic(controls, contact):
    infections = f"0.3 * ({contact}) * S * I"
    derivatives = {"S": f"-{infections}", "I": f"{infections} - 0.1 * I", "R": "0.1 * I"}
    return popctrl.Equations({"S": 0.99, "I": 0.01, "R": 0}, controls, derivatives)


class Strict(popctrl.SIR):
    def flows(self, x, u):
        assert (u >= 0).all()
        return super().flows(x, u)


def tiers():
    return epidemic(["closures", "masks", "none"], "none + 0.7 * masks + 0.4 * closures")


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


MODELS = {
    "sir": popctrl.SIR,
    "plugin that checks its controls": Strict,
    "tiers": tiers,
    "dials that add up": lambda: epidemic({"a": [0, 1], "b": [0, 1]}, "1 - 0.4 * a - 0.3 * b"),
    "a square": lambda: epidemic({"a": [0, 0.5]}, "(1 - a)^2"),
}


@pytest.mark.parametrize("name", MODELS)
def test_no_strength_makes_a_flow_negative_and_a_stronger_control_does_more(name):
    model = MODELS[name]()
    strength_map, (x, u) = StrengthMap.of(model), sample_points(model, 200, "test")
    u[:4] = model.control_set.corners()[[0, 1, 0, -1]]
    strengths = torch.logspace(-2, 2, 41, dtype=torch.float64).reshape(-1, 1, 1)
    acting = strength_map(u, strengths)
    infections = amounts(model, x.expand(41, -1, -1), acting)
    assert infections.min() >= 0 and infections[..., 0].diff(dim=0).max() <= 1e-15
    assert acting.min() >= 0 or name == "tiers"


@pytest.mark.parametrize("key", ["dynamics=rps", "experiment=simplex_lds", "experiment=fishery", "experiment=lds"])
def test_a_control_stays_in_its_set_unless_the_model_shows_room_beyond_it(key):
    model = popctrl.compose([key]).scenario.dynamics
    strength_map, u = StrengthMap.of(model), sample_points(model, 500, "test")[1]
    strengths = torch.randn(u.shape, generator=torch.Generator().manual_seed(0), dtype=u.dtype).exp()
    acting = strength_map(u, strengths)
    assert model.control_set.contains(acting).all() and not acting.allclose(u)
    assert strength_map(u, torch.ones_like(u)).equal(u)
    assert strength_map(idle_control(model), strengths).allclose(idle_control(model))


@pytest.mark.parametrize(
    ("step", "reach"),
    [("(1 - u) * x", 1), ("x * (1 + 0.2 * (1 - 1.25 * u) - 0.1)", 0.8), ("x - 0.1 * u * x", 2), ("x * sqrt(1 - u)", 1)],
)
def test_in_equations_without_flows_a_control_reaches_until_a_bracket_changes_its_sign(step, reach):
    model = popctrl.Equations({"x": 1}, {"u": [0, 0.5]}, next={"x": step}, on_simplex=False)
    assert float(StrengthMap.of(model)(vector(0.5), vector(1000))) == pytest.approx(reach)


def test_a_weaker_tier_is_the_model_with_a_smaller_effect_and_a_stronger_one_levels_off():
    model, x, closures = tiers(), vector(0.9, 0.1, 0), vector(1, 0, 0)
    strength_map = StrengthMap.of(model)

    def cut(strength):
        return 1 - float(amounts(model, x, strength_map(closures, vector(strength, 3, 1)))[0]) / (0.3 * 0.9 * 0.1)

    assert cut(0.6) == pytest.approx(0.6 * 0.6)
    assert cut(1.4) == pytest.approx(0.6 + 0.4 * math.tanh(0.24 / 0.4), abs=0.005)
    assert 0.98 < cut(50) <= 1
    assert acting_controls(model, strength_map) == ["closures", "masks"]


def test_a_model_with_strengths_compiles_and_leaves_the_original_alone():
    model = tiers()
    strength_map, (x, u) = StrengthMap.of(model), sample_points(model, 5, "test")
    controls, strengths = u[:, None].expand(-1, 8, -1), torch.linspace(0.5, 2, 15, dtype=u.dtype).reshape(5, 1, 3)
    doubted = with_strengths(model, strength_map)
    found = popctrl.roll_out(doubted, x, controls, parameters={STRENGTHS: strengths}, method="native")
    assert found.allclose(popctrl.roll_out(model, x, strength_map(controls, strengths), method="loop"), 1e-12)
    assert doubted(x, u).equal(model(x, u)) and not hasattr(model, STRENGTHS)
