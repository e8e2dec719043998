import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import DYNAMICS, close, played, published, shipped, tensor

import popctrl

rng = np.random.default_rng(0)
X, U2, U3 = (tensor(rng.dirichlet(np.ones(size), 50)) for size in (3, 2, 3))


@pytest.mark.parametrize("name", DYNAMICS)
def test_each_dynamics_passes_its_checks_and_runs_alone(name):
    popctrl.check_dynamics(shipped(name))
    run = played(f"dynamics={name} horizon=20")
    for trajectory in run.trajectories.values():
        assert trajectory.costs.isfinite().all()


def test_substeps_converge_to_the_differential_equation_at_first_order():
    def slope(t, x):
        return [-1.7 * x[0] * x[1] + 0.1 * x[2], 1.7 * x[0] * x[1] - 0.4 * x[1], 0.4 * x[1] - 0.1 * x[2]]

    exact = solve_ivp(slope, (0, 1), [0.9, 0.1, 0], rtol=1e-12, atol=1e-14).y[:, -1]
    steps = [popctrl.SIR(1.7, 0.4, 0.1, n)(tensor([0.9, 0.1, 0]), tensor([0, 1])) for n in (100, 1000)]
    coarse, fine = (abs(x.numpy() - exact).max() for x in steps)
    assert coarse / fine == pytest.approx(10, rel=0.05)


def test_yaml_sir_equals_the_built_in_one():
    close(shipped("compartmental")(X, U2), popctrl.SIR()(X, U2), 1e-15)
    ours, theirs = (
        played(f"dynamics={name} cost=infection dynamics.substeps=2 disturbance=uniform horizon=60 comparators=[]")
        for name in ("compartmental", "sir")
    )
    close(ours.trajectories["gpc_simplex"].states, theirs.trajectories["gpc_simplex"].states, 1e-12)


def test_age_groups_follow_the_force_of_infection():
    model = shipped("age_sir")
    x = tensor(rng.dirichlet(np.ones(9)))
    s, i, r = x.reshape(3, 3)
    new = 0.02 * 0.7 * s * (tensor([[12, 6, 1], [2, 12, 1], [1, 3, 3]]) @ (i / (s + i + r)))
    close(model(x, tensor([0.3, 0.7])), torch.cat([s - new + 0.005 * r, i + new - 0.1 * i, 0.995 * r + 0.1 * i]), 1e-15)


@pytest.mark.filterwarnings("error::popctrl.PopctrlWarning")
def test_italian_age_model():
    contacts, sizes = published("italy_prem2021_contacts_matrix_all.csv"), published("italy_age_distribution.csv")
    run = played(
        f"dynamics=age_sir dynamics.contacts={contacts} dynamics.group_sizes={sizes} dynamics.group_width=5 "
        "horizon=20 comparators=[]"
    )
    assert run.summary["state_names"][15::16] == ["S_75+", "I_75+", "R_75+"]
    people = np.loadtxt(sizes, delimiter=",", skiprows=1, usecols=1)
    close(run.trajectories["gpc_simplex"].states[0, -1, 15::16].sum(), people[75:].sum() / people.sum(), 1e-12)


def test_rock_paper_scissors_is_a_case_of_the_replicator():
    game = popctrl.RockPaperScissors()
    close(game(X, U3), popctrl.Replicator.forward(game, X, U3), 1e-15)


def test_replicator_follows_its_equation():
    base, extra = rng.uniform(-1, 1, (3, 3)), rng.uniform(-1, 1, (2, 3, 3))
    x, u = X[0].numpy(), U2[0].numpy()
    fitness = (base + u[0] * extra[0] + u[1] * extra[1]) @ x
    close(popctrl.Replicator(list(extra), base, 0.2)(X[0], U2[0]), x + 0.2 * x * (fitness - x @ fitness), 1e-15)


def test_a_game_of_another_size_than_its_controls_is_told_which_matrices_disagree():
    with pytest.raises(popctrl.SettingError, match="has 3 strategies, but the matrices in control_payoffs have 2"):
        popctrl.Replicator([np.zeros((2, 2))], payoff=np.eye(3))


def test_efforts_that_miss_their_fixed_sum_are_told_that_sum():
    game = shipped("replicator")
    with pytest.raises(popctrl.SettingError, match=r"entries of at least 0 and a sum of 1\."):
        popctrl.ConstantPolicy(game, [0.5, 0])
    assert "a sum in [0.2, 1]" in str(popctrl.ControlSet(2, 0.2, 1))


def test_an_idle_replicator_follows_the_base_payoff_alone():
    game = shipped("replicator")
    scenario = popctrl.Scenario(game, popctrl.TrackingCost(game), 400, initial_state=[0.1, 0.9])
    # Hawks and doves with a prize of 1 and a fight that costs 2 settle at one half each. Any fine moves that.
    close(popctrl.simulate(scenario, popctrl.ConstantPolicy(game, "idle")).states[0, -1], [0.5, 0.5], 1e-9)


@pytest.mark.parametrize("name", ["replicator", "rps", "selection"])
def test_a_zero_share_that_must_stay_zero_is_noted(name):
    model = shipped(name)
    scenario = popctrl.Scenario(model, popctrl.TrackingCost(model), 3, initial_state={model.state_names[0]: 1})
    with pytest.warns(popctrl.PopctrlWarning, match=f"zero share of {model.state_names[1]}"):
        popctrl.simulate(scenario, popctrl.ConstantPolicy(model))


def test_selection_is_logistic_growth():
    model = popctrl.Selection(fitness={"old": 0, "new": 0.3}, shifts={"boost": {"new": -0.2}})
    states = popctrl.roll_out(model, tensor([0.5, 0.5]), tensor([[0.5, 0.5]] * 20))
    close(states[:, 1], torch.sigmoid(0.2 * tensor(range(21))), 1e-14)


def test_random_matrices_follow_their_seed():
    one, same, other = (popctrl.SimplexLDS("random", "random", size=7, seed=seed).A for seed in (0, 0, 1))
    assert one.shape == (7, 7) and one.equal(same) and not one.equal(other)


def test_closed_loop_is_the_map_under_the_gain():
    system = popctrl.SimplexLDS(np.eye(2), np.eye(2))
    K, x = tensor([[0.1, 0.1], [0.1, 0.1]]), tensor([0.3, 0.7])
    close(system.closed_loop(K) @ x, system(x, K @ x), 1e-15)
    # D(t) = 0.8^t, which is under 1/4 from t = 7.
    assert system.tau_mixes(K, 7) and not system.tau_mixes(K, 6)


def test_a_copy_of_a_compartment_model_loads_a_state_dict_with_the_old_tables():
    model = shipped("age_sir")
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        twin.load_state_dict({"contacts": 2 * model.contacts, "source": torch.zeros(1), "met": torch.zeros(1)})
        assert twin.contacts.equal(2 * model.contacts)
