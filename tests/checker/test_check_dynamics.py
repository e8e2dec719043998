import pytest
import torch

import popctrl

FAULTS = {
    "mass": lambda x, u: 0.9 * x,
    "positivity": lambda x, u: x + 0.2 * u[..., :1] * x.new_tensor([-1, 1]),
    "batching": lambda x, u: x.flip(0),
    "determinism": lambda x, u: torch.lerp(x, x.flip(-1), torch.rand(1).item()),
    "gradients": lambda x, u: (x + u.detach()) / 2,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_checker_names_each_fault_with_an_input(fault):
    class Faulty(popctrl.Dynamics):
        state_names, control_names = ("a", "b"), ("c", "d")
        forward = staticmethod(FAULTS[fault])

    with pytest.raises(popctrl.PopctrlError, match=rf"{fault}: at x = \["):
        popctrl.check_dynamics(Faulty())


def test_the_checker_shows_wrong_arrivals_beside_the_gain():
    class Undercounted(popctrl.SIR):
        def arrivals(self, x, u):
            return super().arrivals(x, u) / 2

    with pytest.raises(popctrl.PopctrlError, match=r"arrivals: at x = .* it gives S=\S+ I=.* the state gains: S="):
        popctrl.check_dynamics(Undercounted())
