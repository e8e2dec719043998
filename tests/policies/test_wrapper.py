import copy
import inspect

import pytest
from support import close, tensor

import popctrl

SIR, T = popctrl.SIR(), 8
COST = popctrl.InfectionCost(SIR)
X, U = tensor([0.9, 0.1, 0]), tensor([0.5, 0.5])
LIMITS = popctrl.Limits(SIR, hold=3, budget=3)
SCENARIO = popctrl.Scenario(SIR, COST, T, disturbance=popctrl.UniformDisturbance(SIR), limits=LIMITS)
WRAPPERS = {
    "plain": popctrl.PolicyWrapper,
    "replay": lambda inner: popctrl.ReplayPolicy(U.expand(0, 2), inner),
    "estimated": lambda inner: popctrl.Estimated(inner, popctrl.KalmanFilter(SIR)),
}
# Each hook of a policy, with its arguments and what the inner policy answers.
HOOKS = {
    "reset": ([X], None),
    "forward": ([X], U),
    "observe": ([popctrl.Step(X, U, COST, SIR(X, U))], None),
    "inform": (["an estimate"], None),
    "announce": ([[]], None),
    "plans_for_endings": ([], True),
    "steps_replayed": ([], 4),
    "diagnostics": ([], {"a": 1.0}),
    "report_sections": ([], ["a section"]),
    "floats_needed": ([T], 10**9),
    "unmet_limits": ([LIMITS, T], ["budget"]),
}


def test_the_list_of_hooks_is_whole():
    public = {name for name, item in vars(popctrl.Policy).items() if inspect.isfunction(item) and name[0] != "_"}
    assert public - {"act", "is_setting"} == set(HOOKS)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_every_hook_reaches_the_inner_policy(wrap):
    called = []
    methods = {
        name: lambda self, *_, name=name: called.append(name) or HOOKS[name][1] for name in HOOKS if name != "reset"
    }
    inner = type("Spy", (popctrl.Policy,), methods)(SIR)
    wrapper = wrap(inner)
    wrapper.reset(X)
    assert inner.first_state.equal(X)
    for name in methods:
        called.clear()
        arguments, answer = HOOKS[name]
        found = getattr(wrapper, name)(*arguments)
        assert name in called
        if name == "diagnostics":
            assert found.items() >= answer.items()
        elif name == "floats_needed":
            assert found >= answer
        else:
            assert found is answer or found == answer


@pytest.mark.parametrize("make", [popctrl.GPCSimplex, popctrl.Planner, popctrl.Guarded])
def test_a_plain_wrapper_changes_nothing_and_resumes(make):
    def inner():
        return make(SIR, T) if make is popctrl.GPCSimplex else make(SIR, T, limits=LIMITS)

    first, second, saved = popctrl.PolicyWrapper(inner()), popctrl.PolicyWrapper(inner()), []
    whole = popctrl.simulate(SCENARIO, first, [lambda _: saved.append(copy.deepcopy(first.state_dict()))])
    assert whole.controls.equal(popctrl.simulate(SCENARIO, inner()).controls)
    for steps in (3, 4):
        second.load_state_dict(saved[steps - 1])
        close(popctrl.simulate(SCENARIO, second, resume=whole[:steps]).controls, whole.controls, 0)


def test_a_wrapper_that_may_read_the_state_needs_an_estimator():
    class Reading(popctrl.PolicyWrapper):
        def forward(self, x):
            return super().forward(x)

    class Blind(Reading):
        reads_state = False

    constant = popctrl.ConstantPolicy(SIR)
    assert [kind(constant).reads_state for kind in (popctrl.PolicyWrapper, Reading, Blind)] == [False, True, False]
    assert popctrl.PolicyWrapper(popctrl.LinearPolicy(SIR)).reads_state


def test_a_wrapper_may_watch_before_it_acts():
    inner = popctrl.GPCSimplex(SIR, T)
    policies = popctrl.PolicyWrapper(copy.deepcopy(inner)), inner
    for policy in policies:
        policy.observe(*HOOKS["observe"][0])
        policy.act(SIR(X, U))
    assert policies[0].policy.z.equal(inner.z) and (inner.z != 0.5).any()


def test_what_is_no_policy_is_refused():
    with pytest.raises(popctrl.PopctrlError, match="policy: .*instance of popctrl.Policy"):
        popctrl.PolicyWrapper(popctrl.GPCSimplex)


def test_a_policy_that_edits_its_state_in_place_changes_no_population():
    class Editing(popctrl.PolicyWrapper):
        def forward(self, x):
            x.copy_(tensor([1, 0, 0]))
            return super().forward(x)

        def observe(self, step):
            step.state.zero_()

    scenario, idle = popctrl.Scenario(SIR, COST, T), popctrl.ConstantPolicy(SIR, "idle")
    expected = popctrl.simulate(scenario, idle)
    assert popctrl.simulate(scenario, Editing(idle)).states.equal(expected.states)
    close(scenario.initial_state[0], X, 0)
