from support import close

import popctrl

SIR = popctrl.SIR()


def test_best_response_finds_an_interior_optimum():
    cost = popctrl.WeightedCost(SIR, linear={"I": 10}, quadratic={"prevention": 1})
    run = popctrl.simulate(popctrl.Scenario(SIR, cost, 6), popctrl.BestResponse(SIR))
    s, i, _ = run.states[0, 1:].T
    close(run.controls[0, 1:, 0], 10 * 0.5 * s * i / 2, 1e-6)
