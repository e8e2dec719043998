import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close

import popctrl


@given(st.floats(0.01, 0.45), st.floats(0.01, 0.45), st.integers(0, 40))
def test_two_state_chain_has_closed_forms(a, b, t):
    chain, rate, far = [[1 - a, b], [a, 1 - b]], 1 - a - b, 2 * max(a, b) / (a + b)
    close(popctrl.stationary_distribution(chain), [b / (a + b), a / (a + b)], 1e-12)
    assert popctrl.distance_to_stationarity(chain, t) == pytest.approx(far * rate**t, abs=1e-12)
    assert popctrl.mixing_time(chain, 0.2501) == math.ceil(math.log(0.2501 / far) / math.log(rate))


@pytest.mark.parametrize("chain", [np.eye(3), np.roll(np.eye(3), 1, 0), [[1, 0.5, 0], [0, 0, 0], [0, 0.5, 1]]])
def test_periodic_and_split_chains_never_mix(chain):
    assert popctrl.mixing_time(chain) == math.inf


def test_a_very_slow_chain_does_not_hang():
    assert popctrl.mixing_time([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]]) == pytest.approx(math.log(4) / 2e-9, rel=1e-5)
