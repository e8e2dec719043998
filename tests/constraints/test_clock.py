import pytest

from popctrl.constraints.clock import DecisionClock


@pytest.mark.parametrize(
    ("hold", "replayed", "decisions"), [(1, 0, range(9)), (3, 0, [0, 3, 6]), (4, 2, [0, 1, 2, 6]), (20, 0, [0])]
)
def test_decisions_come_every_so_many_steps_after_the_replay(hold, replayed, decisions):
    clock, asked = DecisionClock(hold, replayed), []
    for step in range(9):
        asked += [step] * (not clock.is_holding)
        clock.decide()
        clock.decide()  # a policy may be asked twice
        clock.tick()
        saved, clock = clock.state_dict(), DecisionClock(hold, replayed)
        clock.load_state_dict(saved)
    assert asked == list(decisions)
