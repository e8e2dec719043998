"""No policy can read what its scenario hides: neither from what it is shown, nor from what that leads to."""

import gc
import types
from collections.abc import Mapping

import pytest
import torch
from sample_blocks import watched
from support import close

import popctrl
from popctrl import SIR, InfectionCost, PopctrlError, PopctrlWarning, Scenario, simulate, with_inputs
from popctrl.formulas.formula import Formula

SECRET = 0.3141592653
COURSE = [0.5] * 4 + [SECRET] * 4


class Spy(popctrl.Policy):
    """Keeps all that it is handed, and plays a fixed control."""

    reads_state = False

    def __init__(self, dynamics, horizon=None, limits=None, optimizer=None):
        super().__init__(dynamics)
        self.handed, self.steps = [dynamics, horizon, limits, optimizer], []

    def announce(self, endings):
        self.handed.append(endings)

    def forward(self, x):
        self.handed.append(x)
        return torch.full_like(x[..., :2], 0.5)

    def observe(self, step):
        self.steps.append(step)


def reachable(*roots):
    """Return every object that these lead to, through containers, attributes, closures and the bases of views."""
    found, todo = {}, list(roots)
    while todo:
        if id(item := todo.pop()) not in found and not isinstance(item, type | types.ModuleType):
            found[id(item)] = item
            if isinstance(item, types.FunctionType):
                todo += [*(item.__closure__ or ()), item.__defaults__]
            else:
                todo += gc.get_referents(item)
            if isinstance(item, torch.Tensor) and item._base is not None:
                todo.append(item._base)
    return list(found.values())


def leads_to(number, *roots):
    def holds(item):
        if isinstance(item, torch.Tensor):
            whole = torch.empty(0, dtype=item.dtype).set_(item.untyped_storage())
            return item.is_floating_point() and bool((whole == number).any())
        return (type(item) is float and item == number) or (type(item) is str and str(number) in item)

    return any(map(holds, reachable(*roots)))


def composed(*words):
    """Return the scenario of a command, and a spy that the command line has built."""
    spy = ["policy=uniform", "~policy.control", f"policy._target_={__name__}.Spy"]
    experiment = popctrl.compose([*spy, "horizon=8", "baselines=[]", "comparators=[]", *words])
    return experiment.scenario, experiment.policies["uniform"]


@pytest.mark.parametrize(("feedback", "is_found"), [("bandit", False), ("full", True)])
def test_bandit_feedback_leaves_no_way_to_the_cost_function(feedback, is_found):
    cost = ["cost=formula", "cost.running=k*I+contact", "cost.terminal=k*R", f"cost.parameters={{k:{SECRET}}}"]
    scenario, spy = composed(*cost, f"feedback={feedback}", "limits.ceiling.I=1", "replicates=2")
    with pytest.warns(PopctrlWarning, match="hides the terminal cost") if not is_found else torch.no_grad():
        run = simulate(scenario, spy)
    assert leads_to(SECRET, spy) == is_found
    assert any(isinstance(item, popctrl.Cost) for item in reachable(spy)) == is_found
    if is_found:
        assert all(step.paid is None for step in spy.steps)
    else:
        assert torch.stack([step.paid for step in spy.steps], 1).equal(run.costs)
        with pytest.raises(PopctrlError, match=r"Read step\.paid"):
            spy.steps[0].cost(run.states[:, 0], run.controls[:, 0])


def test_a_policy_in_blocks_is_not_shown_the_cost_function_either():
    class Greedy(popctrl.Policy):
        runs_in_blocks = True

        def reset(self, x):
            super().reset(x)
            self.register_buffer("seen", torch.zeros_like(x[..., 0]))

        def forward(self, x):
            return torch.full_like(x[..., :2], 0.5)

        def observe(self, step):
            self.seen = step.cost(step.next_state, step.control)

    with pytest.raises(PopctrlError, match=r"Step 1: Greedy stopped.*hides the cost function"):
        simulate(Scenario(SIR(), InfectionCost(SIR()), 300, feedback="bandit"), Greedy())


@pytest.mark.parametrize("policy", ["gpc_simplex", "planner", "mpc", "guarded", "best_response", "gpc_sysid"])
def test_a_policy_that_needs_the_cost_function_is_refused_before_any_work(policy):
    for words in ([f"policy={policy}"], ["policy=gpc_bandit", f"baselines=[{policy}]"]):
        with pytest.raises(PopctrlError, match=f"feedback: {policy} needs the cost function"):
            popctrl.compose(["experiment=simplex_lds", "feedback=bandit", *words])


def test_a_planner_may_have_a_guess_of_the_cost_but_not_the_cost():
    sir, cost = SIR(), InfectionCost(SIR())
    scenario, guess = Scenario(sir, cost, 6, feedback="bandit"), InfectionCost(sir, c2=3)
    with pytest.raises(PopctrlError, match="Planner needs the cost function"):
        simulate(scenario, popctrl.Planner(sir, 6, nominal_cost=cost))
    told = simulate(Scenario(sir, cost, 6), popctrl.Planner(sir, 6, nominal_cost=guess))
    close(simulate(scenario, popctrl.Planner(sir, 6, nominal_cost=guess)).controls, told.controls, 1e-12)


def test_a_baseline_of_a_preset_is_left_out_under_bandit_feedback_with_a_note():
    with pytest.warns(PopctrlWarning, match="baseline planner is left out"):
        experiment = popctrl.compose(["experiment=simplex_lds", "feedback=bandit", "policy=gpc_bandit"])
    assert list(experiment.policies) == ["gpc_bandit", "uniform"]


@pytest.mark.parametrize("course", [str(COURSE).replace(" ", ""), f"'0.5+(time>3.5)*({SECRET}-0.5)'"])
@pytest.mark.parametrize(("key", "is_found"), [("hidden_inputs", False), ("inputs", True)])
def test_hidden_inputs_cannot_be_reached_before_they_act(key, is_found, course):
    scenario, spy = composed("cost=formula", "cost.running=beta*I", f"{key}.beta={course}", "limits.ceiling.I=1")
    simulate(scenario, spy)
    early = spy.handed, spy.steps[:4]
    assert leads_to(SECRET, *early) == is_found
    schedules = [item for item in reachable(*early) if isinstance(item, Mapping) and "beta" in item]
    assert any(isinstance(each["beta"], Formula) for each in schedules) == (is_found and "time" in course)


def test_the_draws_of_noise_cannot_be_reached():
    scenario, spy = composed("noise.beta=uniform", "limits.ceiling.I=1", "replicates=2")
    simulate(scenario, spy)
    for secret in (scenario.noise[1, 5, 0], scenario.parameters_by_step()["beta"][1, 5]):
        assert leads_to(float(secret), scenario) and not leads_to(float(secret), spy)


def test_a_policy_in_blocks_calls_its_model_without_the_draws():
    class Peeking(popctrl.Policy):
        runs_in_blocks = True

        def __init__(self, model):
            super().__init__()
            self.model = model

        def forward(self, x):
            ahead = self.model(x, torch.full_like(x[..., :2], 0.5))[..., 1]
            return torch.stack([ahead, 1 - ahead], -1)

    model = popctrl.with_noise(SIR(), {"beta": "uniform"})
    scenario, policy = Scenario(model, InfectionCost(model), 30, replicates=2), Peeking(model)
    run, watcher = watched(scenario, policy)
    assert max(watcher.lengths) > 20
    close(run.controls, policy(run.states), 1e-12)


@pytest.mark.parametrize("policy", ["gpc_simplex", "mpc", "guarded", "best_response"])
def test_no_control_depends_on_draws_that_have_not_acted_yet(policy):
    def controls(later):
        words = [f"policy={policy}", "horizon=12", "baselines=[]", "comparators=[]", "initial_state=[0.8,0.2,0]"]
        experiment = popctrl.compose([*words, "noise.beta=uniform"])
        experiment.scenario.noise = torch.tensor([0.0] * 6 + [later] * 6).double().reshape(1, 12, 1)
        return experiment.play().trajectories[policy].controls[0]

    low, high = controls(-1.0), controls(1.0)
    assert low[:7].equal(high[:7]) and not low.equal(high)


@pytest.mark.parametrize("policy", ["gpc_simplex", "mpc", "guarded", "best_response"])
def test_no_control_depends_on_hidden_inputs_that_have_not_acted_yet(policy):
    def controls(key, later):
        words = [f"policy={policy}", "horizon=12", "baselines=[]", "comparators=[]", "initial_state=[0.8,0.2,0]"]
        course = f"{key}.beta={[0.5] * 6 + [later] * 6}"
        return popctrl.compose([*words, course]).play().trajectories[policy].controls[0]

    low, high = controls("hidden_inputs", 0.1), controls("hidden_inputs", 0.9)
    assert low[:7].equal(high[:7]) and not low.equal(high)
    if policy != "gpc_simplex":  # these look ahead, so the test would notice a leak
        assert not controls("inputs", 0.1)[:7].equal(controls("inputs", 0.9)[:7])


@pytest.mark.parametrize("known", [None, {"theta": "theta * (1 + 0.5 * sin(time))", "beta": "0.4"}])
def test_hidden_inputs_move_the_population_and_the_comparators_as_inputs_do(known):
    hidden, told = {"beta": "0.5 + 0.3 * cos(time / 9)"}, with_inputs(SIR(), known)
    scenario = Scenario(told, InfectionCost(told), 300, hidden_inputs=hidden)
    same = Scenario(with_inputs(told, hidden), InfectionCost(told), 300)
    run = simulate(scenario, popctrl.GPCSimplex(told, 300))
    assert run.states.equal(simulate(same, popctrl.GPCSimplex(told, 300), [lambda _: None]).states)
    beta = 0.5 + 0.3 * torch.cos(torch.arange(299.0, dtype=torch.float64) / 9)
    (S, I, R), contact = run.states[0].T, run.controls[0, :-1, 1]  # noqa: E741
    close(S.diff(), SIR().xi * R[:-1] - beta * contact * S[:-1] * I[:-1], 1e-14)
    best = [popctrl.best_in_hindsight(each, ["constant"])["constant"].trajectory.costs for each in (scenario, same)]
    assert best[0].equal(best[1])
    assert scenario.redrawn(1, 2).hidden_inputs == hidden and scenario.redrawn(1, 2).nominal_dynamics is told


def test_a_policy_that_is_built_with_the_true_model_is_refused():
    scenario = Scenario(SIR(), InfectionCost(SIR()), 8, hidden_inputs={"beta": COURSE})
    with pytest.raises(PopctrlError, match=r"Build it with scenario\.nominal_dynamics"):
        simulate(scenario, popctrl.Planner(scenario.dynamics, 8))


@pytest.mark.parametrize("shows_gamma", [False, True])
def test_reports_leave_no_way_to_the_state_and_show_gamma_only_if_asked(shows_gamma):
    reports = ["observation=reports", "observation.levels=[I]", f"observation.gamma={shows_gamma}"]
    scenario, spy = composed(*reports, "disturbance=uniform", f"disturbance.gamma={SECRET}")
    run = simulate(scenario, spy)
    assert leads_to(SECRET, spy) == shows_gamma
    assert not any(leads_to(float(share), spy) for share in run.states[0, 1:, 0])
    assert all(leads_to(float(share), spy) for share in run.states[0, 1:, 1])


@pytest.mark.parametrize(
    "change", [{"feedback": "bandit"}, {"hidden_inputs": {"beta": 0.2}}, {"observation": popctrl.Reports(gamma=True)}]
)
def test_a_folder_does_not_take_a_run_that_hides_other_things(change, tmp_path):
    def run(**options):
        model = with_inputs(SIR(), {"beta": 0.2})
        scenario = Scenario(model, InfectionCost(model), 4, **{"observation": popctrl.Reports()} | options)
        policies = {"uniform": popctrl.ConstantPolicy(model)}
        return popctrl.Experiment(scenario, policies, [], figures=False, tensorboard=False).run(tmp_path / "run")

    run()
    with pytest.raises(PopctrlError):
        run(**change)


@pytest.mark.filterwarnings("error:The use of")
def test_a_hidden_matrix_acts_from_its_step():
    words = ["dynamics=simplex_lds", "hidden_inputs.A='where(time < 30, A, 1/3)'", "horizon=40", "comparators=[]"]
    experiment = popctrl.compose([*words, "baselines=[]", "disturbance=none"])
    run, model = experiment.play().trajectories["gpc_simplex"], experiment.scenario.nominal_dynamics
    x, u = run.states[0], run.controls[0]
    close(x[1:31], model(x[:30], u[:30]), 1e-14)
    close(x[31:], 0.7 / 3 + u[30:-1] @ model.B.T, 1e-14)
