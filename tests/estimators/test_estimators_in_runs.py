"""An estimator in front of a policy: resuming, TensorBoard, plugins, and steering by reports."""

import copy
import pickle

import pytest
import torch
from support import QUICK, close, played, summary, tensor, totals, write
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
IDLE, SEEN = tensor([0, 1]), popctrl.Reports(new=["I"], reporting=0.5)
STEERING = (
    "dynamics.beta=0.3 dynamics.theta=0.1 dynamics.xi=0 initial_state=[0.998,0.002,0] horizon=150 cost=formula "
    "cost.running=prevention limits.upper.prevention=0.8 limits.ceiling.I=0.1 policy=mpc baselines=[] comparators=[] "
    "observation=reports observation.new=[I] observation.reporting=0.5 observation.delay=7 model.beta=0.22 "
    "estimator.unknown={beta:0.3,I:0.7}"
)


@pytest.mark.parametrize("policy", ["gpc_simplex", "mpc limits.ceiling.I=0.3 limits.risk=0.1 limits.hold=3"])
def test_a_run_goes_on_exactly(policy):
    line = "observation=reports observation.new=[I] observation.delay=2.5 population=1000 estimator.drift=[beta]"
    experiment = popctrl.compose(f"{line} policy={policy} horizon=12 replicates=2 estimator.members=50".split())
    scenario, first = experiment.scenario, next(iter(experiment.policies.values()))
    second, stops = copy.deepcopy(first), {}

    def keep(so_far):
        if so_far.steps in (1, 6, 7):
            stops[so_far.steps] = copy.deepcopy((so_far, first.state_dict()))

    whole = popctrl.simulate(scenario, first, [keep])
    for step in (1, 6, 7):
        second.load_state_dict(stops[step][1])
        resumed = popctrl.simulate(scenario, second, resume=stops[step][0])
        assert resumed.controls.equal(whole.controls) and resumed.states.equal(whole.states)


def test_ones_own_loop_may_give_lists_and_float32_and_pickle_the_policy():
    model, x = popctrl.SIR(), torch.tensor([0.9, 0.1, 0])
    policy = popctrl.Estimated(popctrl.GPCSimplex(model, 9), popctrl.KalmanFilter(model, SEEN, unknown={"I": 0.5}))
    with torch.inference_mode():
        for _ in range(3):
            step = popctrl.Step(
                x, policy.act(x).tolist(), popctrl.InfectionCost(model), x, report=popctrl.Report([0.01])
            )
            policy.observe(step)
    assert pickle.loads(pickle.dumps(policy)).act(x).equal(policy.act(x)) and policy.act(x).dtype == torch.float64
    with pytest.raises(popctrl.PopctrlError, match="for each of: new I"):
        policy.estimator.update(IDLE, popctrl.Report([0.01, 0.02]))


def test_tensorboard_shows_the_estimate_beside_the_truth(cli):
    cli(f"{QUICK} baselines=[] observation=reports model.beta=0.4 estimator.unknown={{beta:0.3}} hydra.run.dir=run")
    truth, estimate = (EventAccumulator(f"run/tb/gpc_simplex{end}").Reload() for end in ("", "_estimate"))
    assert truth.Scalars("state/I")[-1].step == estimate.Scalars("state/I")[-1].step
    close(*(events.Scalars("state/I")[-1].value for events in (truth, estimate)), 1e-3)
    close(estimate.Scalars("parameter/beta")[-1].value, 0.5, 0.005)


def test_an_estimator_of_ones_own(cli):
    write("mine/estimator/last.yaml", "_target_: last.Last\n")
    write(
        "mine/last.py",
        """import torch, popctrl
class Last(popctrl.Estimator):
    def __init__(self, dynamics):
        super().__init__()
        self.dynamics = dynamics
    def reset(self, start, doubt=None):
        self.register_buffer("x", start.clone())
        self.register_buffer("step", torch.tensor(1))
    def update(self, control, report):
        self.x, self.step = report.values.expand_as(self.x), self.step + 1
    def forward(self):
        return popctrl.Estimate(self.dynamics, int(self.step), self.x.unsqueeze(-2), {})
""",
    )
    line = f"{QUICK} baselines=[]"
    cli(f"--config-dir mine estimator=last observation=reports {line} tensorboard=false hydra.run.dir=run")
    close(summary("run")["policies"]["gpc_simplex"]["total_cost"], totals(line)["gpc_simplex"], 1e-9)


def passing_and_cost(line):
    run = played(f"{STEERING} {line}").trajectories["mpc"]
    return int((run.states[..., 1].amax(1) > 0.1).sum()), run.total_cost


@pytest.mark.slow
def test_a_risk_keeps_the_ceiling():
    line = "population=1e4 replicates=6 horizon=50 limits.hold=2 estimator.members=200"
    assert passing_and_cost(line)[0] >= 5 and passing_and_cost(f"{line} limits.risk=0.05")[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("people", "most"), [(100_000, 23.5), (10_000, 27)])
def test_steering_by_reports(people, most):
    passing, cost = passing_and_cost(f"population={people} replicates=100 limits.risk=0.05")
    assert passing <= 8 and cost <= most


def test_an_estimator_that_is_too_large_is_named():
    size = 1001
    model = popctrl.LDS(0.5 * torch.eye(size), torch.ones(size, 1))
    cost, seen = popctrl.FormulaCost(model, "0"), popctrl.Reports()
    policy = popctrl.Estimated(popctrl.ConstantPolicy(model, [0]), popctrl.KalmanFilter(model, seen))
    with pytest.raises(popctrl.PopctrlError, match="^estimator: this needs .* KalmanFilter"):
        popctrl.Experiment(popctrl.Scenario(model, cost, 5, observation=seen), {"main": policy}, [])
    records = popctrl.Records(("0", "1"), torch.ones(2, size).double(), torch.ones(2), torch.zeros(2, 1), True, False)
    with pytest.raises(popctrl.PopctrlError, match="^estimator: this needs"):
        popctrl.advise(model, records, cost, 2, estimator=popctrl.KalmanFilter)
