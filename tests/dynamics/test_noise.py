"""Noise as a property of a model: its formulas, their quadrature, and calls under a value for each row."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm
from support import close, shipped

from popctrl import SIR, Dynamics, Equations, PopctrlError, with_inputs
from popctrl.dynamics.noise.formulas import (
    draw,
    draw_size,
    draws_of_run,
    has_noise,
    noisy_values,
    require_in_range,
    with_noise,
)
from popctrl.dynamics.noise.quadrature import mean_values, noise_nodes
from popctrl.rollout.by_row import by_row
from popctrl.rollout.verification import agree, holds_plainly


def stock(formula, **more):
    model = Equations({"x": 1.0}, {"h": [0, 1]}, on_simplex=False, parameters={"z": 2.0}, next={"x": "z * x - h"})
    return with_noise(with_inputs(model, more), {"z": formula})


class Patches(Dynamics):
    """A model in which a batch of rates would silently run along the states."""

    state_names, control_names, on_simplex = ("a", "b", "c"), ("u",), False

    def __init__(self, compiles=True):
        super().__init__()
        self.rate, self.local, self.compiles = 0.5, torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64), compiles

    def forward(self, x, u):
        return (self.rate if self.compiles else math.exp(math.log(self.rate))) * self.local * x + u


CLIPPED = 1 + norm.pdf(1) - norm.sf(1)  # the mean of max(1, normal)
MOMENTS = {
    "z * exp(0.3 * normal)": (2 * math.exp(0.045), 4 * math.exp(0.18)),
    "where(uniform < 0.1, 0, z)": (1.8, 3.6),
    "where(uniform < 1e-5, 1000, 0)": (0.01, 10),
    "max(1, normal)": (CLIPPED, 1 + norm.pdf(1)),
    "z * uniform": (1, 4 / 3),
    "z * exp(0.3 * normal) * (uniform > 0.1)": (1.8 * math.exp(0.045), 3.6 * math.exp(0.18)),
}


@pytest.mark.parametrize("formula", MOMENTS)
@pytest.mark.parametrize("count", [4, 32])
def test_nodes_and_means_have_the_moments_of_the_formula(formula, count):
    values, weights = noise_nodes(stock(formula), count=count)
    assert len(weights) <= count and (weights > 0).all()
    found = [float(weights @ values["z"] ** power) for power in range(3)]
    assert found == pytest.approx([1, *MOMENTS[formula]], rel=1e-6)
    assert mean_values(stock(formula), 1, 2)["z"].tolist() == pytest.approx([MOMENTS[formula][0]] * 2, rel=1e-6)


def test_nodes_integrate_a_kink():
    values, weights = noise_nodes(stock("normal"))
    assert float(weights @ values["z"].clamp(min=1)) == pytest.approx(CLIPPED, abs=5e-4)


@pytest.mark.parametrize(("most", "tolerance"), [(1024, 1e-6), (128, 2e-2)])
def test_the_nodes_of_several_numbers_are_independent(most, tolerance):
    model = with_noise(Patches(), {"rate": "uniform", "local": "local * exp(0.1 * normal)"})
    values, weights = noise_nodes(model, most=most)
    assert len(weights) <= most and values["local"].shape == (len(weights), 3)
    product = values["rate"] * values["local"].prod(-1)
    assert float(weights @ product) == pytest.approx(0.5 * 6 * math.exp(0.015), rel=tolerance)


def test_a_model_without_noise_has_one_node_and_no_draws():
    values, weights = noise_nodes(SIR())
    assert (values, weights.tolist(), has_noise(SIR())) == ({}, [1], False)
    assert noisy_values(SIR(), draws_of_run(SIR(), 3, 2, 0)) == mean_values(SIR(), 1, 3) == {}


def test_a_formula_reads_the_schedule_or_the_values_that_it_is_given():
    model, draws = stock("z + time * normal", z="10 * time"), torch.ones(2, 1, dtype=torch.float64)
    assert noisy_values(model, draws, 3)["z"].tolist() == [22, 33]
    assert mean_values(model, 3, 2)["z"].tolist() == pytest.approx([20, 30])
    own = torch.tensor([[1.0], [5.0]], dtype=torch.float64, requires_grad=True)
    assert noisy_values(model, draws, 3, {"z": own})["z"].tolist() == [[3, 4], [7, 8]]
    means = mean_values(model, 3, 2, {"z": own})["z"]
    assert means.flatten().tolist() == pytest.approx([1, 1, 5, 5])
    assert torch.autograd.grad(means.sum(), own)[0].flatten().tolist() == pytest.approx([2, 2])


def test_every_entry_and_kind_has_draws_of_its_own():
    model = with_noise(Patches(), {"rate": "uniform", "local": "normal"})
    values = noisy_values(model, draw(model, [4000], np.random.default_rng(0)))
    together = torch.cat([values["rate"].unsqueeze(-1), values["local"]], -1)
    assert draw_size(model) == 4 and (together.T.corrcoef() - torch.eye(4)).abs().max() < 0.06
    assert together.std(0).tolist() == pytest.approx([12**-0.5, 1, 1, 1], rel=0.05)
    alone = draws_of_run(with_noise(Patches(), {"local": "normal"}), 5, 2, 7)
    assert draws_of_run(model, 9, 3, 7)[:2, :5, 1:].equal(alone)


def test_a_stochastic_matrix_has_one_draw():
    model = with_noise(shipped("simplex_lds"), {"A": "where(uniform < 0.1, 1/3, A)"})
    drawn = noisy_values(model, draw(model, [200], np.random.default_rng(0)))
    require_in_range(model, drawn)
    assert draw_size(model) == 1 and len(drawn["A"].unique(dim=0)) == 2
    values, weights = noise_nodes(model)
    require_in_range(model, values)
    close(torch.tensordot(weights, values["A"], 1), 0.9 * model.A + 0.1 / 3, 1e-3)
    close(mean_values(model, 1, 1)["A"][0], 0.9 * model.A + 0.1 / 3, 1e-12)


def test_none_takes_noise_away():
    assert not has_noise(with_noise(stock("normal"), {"z": None}))


def test_a_rate_beyond_the_substeps_has_its_way_out():
    with pytest.raises(PopctrlError, match=r"is 1\.5 at step 2 of draw 0.*more dynamics\.substeps"):
        require_in_range(SIR(), {"beta": torch.tensor([0.5, 1.5])})


@pytest.mark.parametrize(
    "model", [stock("normal"), with_noise(Patches(), {"local": "normal"})], ids=["column", "array"]
)
def test_a_check_of_many_rows_makes_no_square_of_them_and_finds_a_wrong_step(model, monkeypatch):
    plain = type(model).forward

    def forward(self, x, u):
        sizes.append((after := plain(self, x, u)).numel())
        return after

    values = noisy_values(model, draw(model, [600], np.random.default_rng(0)))
    x, u, sizes = torch.ones(600, len(model.state_names)).double(), torch.zeros(600, 1).double(), []
    after = by_row(model, x, u, values)
    monkeypatch.setattr(type(model), "forward", forward)
    assert holds_plainly(model, x, u, values, lambda found, rows: agree(found, after[rows], 1e-12))
    assert max(sizes) < 600**2
    after[301] += 1
    assert not holds_plainly(model, x, u, values, lambda found, rows: agree(found, after[rows], 1e-12))


@pytest.mark.parametrize("compiles", [True, False])
@pytest.mark.parametrize("gradient", [True, False])
def test_each_row_gets_its_own_values(compiles, gradient):
    model, x = Patches(compiles), torch.arange(6.0).double().reshape(2, 1, 3)
    rates = torch.tensor([0.25, 2.0, 0.25], dtype=torch.float64, requires_grad=gradient and compiles)
    with torch.set_grad_enabled(gradient):
        found = by_row(model, x, x.new_ones(1), {"rate": rates})
    assert torch.allclose(found, rates.unsqueeze(-1) * model.local * x + 1) and model.rate == 0.5
    if rates.requires_grad:
        assert torch.autograd.grad(found.sum(), rates)[0].tolist() == [34] * 3


@pytest.mark.parametrize(
    ("noise", "message"),
    [({"beta": "2 * beta"}, "has no draw"), ({"bta": "normal"}, "Did you mean 'beta'"), ({"beta": "I"}, "unknown")],
)
def test_a_wrong_formula_is_refused(noise, message):
    with pytest.raises(PopctrlError, match=message):
        with_noise(SIR(), noise)
