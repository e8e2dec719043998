import pytest
import torch
from support import write

import popctrl

SIR = popctrl.SIR()
FAULTS = {
    "batching": lambda x, u: x[..., 1] + u.square().sum(),
    "determinism": lambda x, u: x[..., 1] + torch.rand(()),
    "gradients": lambda x, u: x[..., 1].detach() + u[..., 0],
}


@pytest.mark.parametrize("kind", ["running", "terminal", "peak"])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_checker_names_each_fault_of_a_cost_with_its_term_and_an_input(fault, kind):
    class Faulty(popctrl.Cost):
        def forward(self, x, u):
            return FAULTS[fault](x, u) if kind == "running" else x[..., 1]

        def endings(self):
            return [] if kind == "running" else [popctrl.Ending(**{kind: FAULTS[fault]})]

    term = "" if kind == "running" else f"the {kind} cost of "
    with pytest.raises(popctrl.PopctrlError, match=rf"cost {fault}: in {term}Faulty, at x = \["):
        popctrl.check_cost(Faulty(), SIR)


def test_the_built_in_costs_pass_and_a_gradient_that_is_not_finite_fails():
    formula = popctrl.FormulaCost(SIR, "sqrt(R) + time * prevention", "I^2", "I", discount=0.9)
    parts = [formula, popctrl.HospitalCost(SIR, final_size="last_step"), popctrl.TrackingCost(SIR)]
    popctrl.check_cost(popctrl.CostSum(parts), SIR)
    untaken = type("Untaken", (popctrl.Cost,), {"forward": lambda _, x, u: (x - 0.9).sqrt().where(x > 0.9, 0).sum(-1)})
    with pytest.raises(popctrl.PopctrlError, match="the gradient is not finite"):
        popctrl.check_cost(untaken(), SIR)


PLUGINS = """
import torch
import popctrl

class Dear(popctrl.Cost):
    def __init__(self, axis=-1):
        super().__init__()
        self.axis = axis

    def forward(self, x, u):
        return x[..., 1] + u.square().sum(self.axis)

class Relax(popctrl.Policy):
    def __init__(self, strength=1.0):
        super().__init__()
        self.strength = strength

    def forward(self, x):
        return self.strength * torch.stack([x[..., 1], 1 - x[..., 1]], -1)
"""


def test_the_command_checks_a_users_cost_and_policy(cli):
    write("mine/plugins.py", PLUGINS)
    write("mine/cost/dear.yaml", "_target_: plugins.Dear\naxis: -1\n")
    write("mine/policy/relax.yaml", "_target_: plugins.Relax\nstrength: 1\n")
    line = "check --config-dir mine cost=dear policy=relax"
    said = " ".join(cli(line).out.split())
    assert "cost batching ok" in said and "policy replicates ok" in said
    assert "cost: fails the check of cost batching" in cli(f"{line} cost.axis=null", fails=True).err
    assert "Relax gave a control outside the control set" in cli(f"{line} policy.strength=2", fails=True).out
