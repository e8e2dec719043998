"""The reports of a run, and that a policy sees nothing else."""

import pytest
from support import Given, close, reports_of

import popctrl

SIR = popctrl.SIR(0.4, 0.2, 0.1)
COST = popctrl.InfectionCost(SIR)
pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def test_reports_are_late_and_partial():
    run, values = reports_of(SIR, 9, new=["I"], levels=["R"], reporting={"I": 0.5}, delay={"I": 2.25, "R": 1})
    x = run.states[0]
    new = 0.5 * 0.4 * x[:, 0] * x[:, 1]
    close(values[0, 1:, 0], x[1:, 2], 1e-15)
    close(values[0, 3:, 1], 0.75 * new[1:-2] + 0.25 * new[:-3], 1e-15)
    assert values[0, :3, 1].isnan().all() and values[0, 0, 0].isnan()


def test_overdispersion_has_the_mean_one_and_its_variance():
    spread = reports_of(SIR, 1, None, 4000, new=["I"], dispersion=0.1)[1] / 0.036
    assert (float(spread.mean()), float(spread.var())) == pytest.approx((1, 0.1), rel=0.08)


def test_a_policy_that_reads_the_state_needs_an_estimator():
    with pytest.raises(popctrl.PopctrlError, match="Put an estimator in front"):
        popctrl.simulate(popctrl.Scenario(SIR, COST, 5, observation=popctrl.Reports()), popctrl.Planner(SIR, 5))


@pytest.mark.parametrize("make", [popctrl.Planner, popctrl.GPCSimplex])
def test_the_hidden_state_changes_no_control(make):
    """Shocks move people between S and R. The model has no infection, so no report of I shows that."""
    model, seen = popctrl.SIR(0, 0.1, 0.05), popctrl.Reports(levels=["I"], reporting=0.5, delay=2)
    cost = popctrl.FormulaCost(model, "(prevention - S)^2")

    def run(w, observation):
        shocks = Given([0.2] * 12, [w] * 12)
        scenario = popctrl.Scenario(model, cost, 12, disturbance=shocks, observation=observation)
        return popctrl.simulate(scenario, popctrl.Estimated(make(model, 12), popctrl.KalmanFilter(model, observation)))

    one, other = run([1, 0, 0], seen), run([0, 0, 1], seen)
    assert one.controls.equal(other.controls) and (one.states - other.states).abs().max() > 0.5
    assert not run([1, 0, 0], None).controls.allclose(run([0, 0, 1], None).controls)
