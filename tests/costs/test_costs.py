import math

import pytest
import torch
from support import close, tensor

import popctrl
from popctrl.costs.lambert import lambert_w

SIR = popctrl.SIR()
X, U = tensor([0.7, 0.2, 0.1]), tensor([0.4, 0.6])


def test_lambert_w_inverts_and_has_the_right_gradient():
    w = tensor([-0.99, -0.5, 0.0, 2.0])
    close(lambert_w(w * w.exp()), w, 1e-12)
    assert torch.autograd.gradcheck(lambert_w, tensor([-0.3, -0.01, 1.0]).requires_grad_())


def test_final_size_is_where_the_epidemic_ends():
    model = popctrl.SIR(0.3, 0.1, 0, substeps=100)
    end = popctrl.roll_out(model, X, tensor([[0, 1]] * 200))[-1]
    close(-popctrl.HospitalCost(model, c2=0, c3=0)(X, U), end[0], 1e-3)


def test_hospital_cost_is_finite_at_the_branch_point():
    x = tensor([1 / 3, 0, 2 / 3]).requires_grad_()
    value = popctrl.HospitalCost(SIR, c2=0, c3=0)(x, U)
    assert value.item() == pytest.approx(-1 / 3, abs=1e-7)
    assert torch.autograd.grad(value, x)[0].isfinite().all()


def test_weighted_cost_reads_names():
    cost = popctrl.WeightedCost(SIR, {"prevention": 2}, {"I": 3}, {"R": 5}, {"I": 0.5, "R": 0.3})
    close(cost(X, U), 2 * 0.4 + 3 * 0.3**2 + 5 * 0.2, 1e-15)


def over_time(cost, horizon):
    scenario = popctrl.Scenario(SIR, cost, horizon)
    return scenario.costs(X.expand(1, horizon, 3), U.expand(1, horizon, 2))[0]


def test_costs_that_change_with_time_nest():
    s, i = (popctrl.WeightedCost(SIR, {name: 1}) for name in "SI")
    nested = popctrl.CostSchedule([s, popctrl.CostSum([s, i], [1, 10])], starts=[1, 3])
    close(over_time(nested, 4), [0.7, 0.7, 2.7, 2.7], 1e-15)
    drawn = over_time(popctrl.RandomCost([s, i], [0.25, 0.75]), 4000)
    assert set(drawn.tolist()) == {0.7, 0.2}
    assert (drawn == 0.7).double().mean() == pytest.approx(0.25, abs=4 * math.sqrt(0.25 * 0.75 / 4000))
