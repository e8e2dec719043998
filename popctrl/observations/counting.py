"""A model that also counts its arrivals, so that the one rollout gives them, compiled and with their gradients."""

import copy
from collections.abc import Sequence
from functools import cache
from typing import Any, cast

import torch

from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics, arrivals, is_built_in, knows_arrivals, selector
from popctrl.dynamics.routes import amounts
from popctrl.dynamics.symbolic.equations import Equations


def require_arrivals(dynamics: Dynamics, key: str, state: str) -> None:
    if knows_arrivals(dynamics):
        if isinstance(dynamics, Equations) and state in dynamics.state_names:
            dynamics.inflow_formula(state)  # which refuses a derivative that does not show it
        return
    name = type(dynamics).__name__
    if is_built_in(dynamics):
        advice = "Counts of its states, or of a sample of them, go in data.columns."
    else:
        advice = "Give it a method arrivals(self, x, u), which returns what enters each state in one step."
    raise SettingError(key, f"{name} does not say what flows into its states. {advice}")


def counting(dynamics: Dynamics, names: Sequence[str], with_flows: bool = False) -> Dynamics:
    """A copy whose state has one more entry for each name: what arrived there in the last step.

    A name is a state's, or that of a group of states. The copy has the model's own parameters and inputs.
    `with_flows` adds an entry for each of the model's routes: what took it in the first substep.

    >>> from popctrl import SIR
    >>> x, u = torch.tensor([0.9, 0.1, 0, 0], dtype=torch.float64), torch.tensor([0.0, 1.0])
    >>> counting(SIR(), ["I"])(x, u).round(decimals=4).tolist()
    [0.855, 0.142, 0.003, 0.045]
    """
    model = copy.deepcopy(dynamics)
    if names or with_flows:
        model.__class__ = _counting_class(cast(Any, type(dynamics)), bool(names), with_flows)
    if names:
        weights = torch.stack([selector(dynamics, "new", name) for name in names], 1)
        model.register_buffer("_counted", weights, persistent=False)
    return model


@cache
def _counting_class(model: Any, with_arrivals: bool, with_flows: bool) -> type[Dynamics]:
    """A subclass, and no wrapper: `fit` and `inputs` then find each parameter under its own name."""

    def forward(self: Any, x: State, u: Control) -> State:
        size = len(self.state_names)
        if x.shape[-1] == size:  # as when `arrivals` calls the model
            return model.forward(self, x, u)
        x = x[..., :size]
        counted = [arrivals(self, x, u) @ self.get_buffer("_counted")] if with_arrivals else []
        return torch.cat([model.forward(self, x, u), *counted, *([amounts(self, x, u)] if with_flows else [])], -1)

    return type(model.__name__, (model,), {"forward": forward, "__module__": model.__module__})
