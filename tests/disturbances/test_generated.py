import pytest
from support import close

import popctrl

SIR = popctrl.SIR()


def test_bernoulli_and_uniform_shocks():
    cost = popctrl.InfectionCost(SIR)
    imports = popctrl.Scenario(SIR, cost, 4000, disturbance=popctrl.BernoulliDisturbance(SIR))
    assert set(imports.gamma[0].tolist()) == {0, 0.01}
    assert (imports.gamma > 0).double().mean() == pytest.approx(0.2, abs=0.025)
    assert imports.inflow[..., 1].equal(imports.gamma)
    noise = popctrl.Scenario(SIR, cost, 4000, disturbance=popctrl.UniformDisturbance(SIR, 0.5))
    close(noise.inflow[0].mean(0), [1 / 6] * 3, 0.01)
