"""Two threads may share a policy only if it remembers nothing."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from popctrl import SIR, ConstantPolicy, GPCSimplex, InfectionCost, PolicyWrapper, PopctrlError, Scenario, simulate

SCENARIO = Scenario(SIR(), InfectionCost(SIR()), 5)


def overlapping(first, second):
    """Return the run of `first`, and the future of a run of `second` that another thread made in the middle of it."""
    futures = []

    def interfere(so_far):
        if so_far.steps == 2:
            with ThreadPoolExecutor(1) as pool:
                futures.append(pool.submit(simulate, SCENARIO, second))

    return simulate(SCENARIO, first, [interfere]), futures[0]


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_policy_that_is_playing_in_another_thread_is_refused_and_left_undisturbed(wrapped):
    policy, alone = GPCSimplex(SIR(), 5), simulate(SCENARIO, GPCSimplex(SIR(), 5)).total_cost
    run, other = overlapping(policy, PolicyWrapper(policy) if wrapped else policy)
    with pytest.raises(PopctrlError, match="GPCSimplex is playing in another thread"):
        other.result()
    assert run.total_cost == pytest.approx(alone)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(simulate, SCENARIO, policy).result().total_cost == pytest.approx(alone)


def test_threads_may_share_a_fixed_policy():
    policy = ConstantPolicy(SIR())
    run, other = overlapping(policy, policy)
    assert run.total_cost == other.result().total_cost == simulate(SCENARIO, policy).total_cost
