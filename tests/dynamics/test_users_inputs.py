"""Inputs and fits of a user's model that holds more than its parameters."""

import threading
import warnings

import pytest
import torch

import popctrl
from popctrl.core.copying import copy_of


class Stock(popctrl.Dynamics):
    on_simplex, state_names, control_names, initial_state = False, ("n",), ("h",), (100.0,)

    def __init__(self, r=0.5):
        super().__init__()
        self.r, self.control_set = r, popctrl.Dials([0], [1])

    def forward(self, x, u):
        return x * (1 + self.r) - u


class Locked(Stock):
    def __init__(self, r=0.5):
        super().__init__(r)
        self.held = {"lock": threading.Lock(), "step": self.grown}

    def grown(self, x):
        return x * (1 + self.r)

    def forward(self, x, u):
        return self.held["step"](x) - u


class Derived(Stock):
    def __init__(self, r=0.5):
        super().__init__(r)
        self.growth = 1 + r

    def forward(self, x, u):
        return self.growth * x / (1 + self.r * x / 1000) - u


class Rescaled(Stock):
    def __init__(self, r=0.5):
        super().__init__(r / 7)


def test_a_model_that_holds_a_lock_follows_its_inputs():
    model = popctrl.with_inputs(Locked(), {"r": [0.1, 0.2]})
    states = popctrl.roll_out(model, torch.tensor([100.0]).double(), torch.zeros(2, 1).double())
    assert states[-1].item() == pytest.approx(100 * 1.1 * 1.2)


def test_a_model_that_holds_a_lock_is_fitted_and_left_as_it_was(tmp_path):
    (tmp_path / "stock.csv").write_text("step,n,h\n" + "".join(f"{t},{100 * 1.2**t},0\n" for t in range(8)))
    model = Locked()
    result = popctrl.fit(model, popctrl.read_records(model, tmp_path / "stock.csv"), ["r"])
    assert (result.dynamics.r, model.r) == (pytest.approx(0.2, rel=1e-4), 0.5)


def test_a_copy_shares_only_what_cannot_be_copied():
    model = Locked()
    model.scale = 2 * torch.ones(1, requires_grad=True)
    twin = copy_of(model)
    twin.scale.detach().zero_()
    assert twin.held["lock"] is model.held["lock"]
    assert twin.held["step"].__self__ is twin
    assert twin.scale.requires_grad and model.scale.item() == 2


@pytest.mark.parametrize(("model", "is_half"), [(Derived, True), (Stock, False), (Rescaled, False)])
def test_a_config_warns_of_an_input_that_the_constructor_has_also_used(model, is_half, tmp_path):
    (tmp_path / "dynamics").mkdir()
    (tmp_path / "dynamics/stock.yaml").write_text(f"_target_: {__name__}.{model.__name__}\n")
    words = ["dynamics=stock", "cost=formula", "cost.running=n", "policy=idle", "baselines=[]", "inputs.r=0.2"]
    with warnings.catch_warnings(record=True, action="always") as said:
        popctrl.compose(words, config_dirs=[str(tmp_path)])
    assert any("inputs.r is followed only in part" in str(each.message) for each in said) == is_half
