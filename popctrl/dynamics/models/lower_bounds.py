"""The two systems on which the paper proves that regret must grow linearly."""

from popctrl.core import validate
from popctrl.dynamics.models.linear import LDS, SimplexLDS


class LowerBoundLDS(LDS):
    """The system of the paper's first lower bound, which is only marginally stable.

    It moves by `x' = x - (beta / horizon) u` on the real line, from x = 1.
    """

    initial_state = (1.0,)

    def __init__(self, horizon: int, beta: float = 10.0) -> None:
        super().__init__([[1.0]], [[-validate.number("beta", beta, 0, horizon, open_low=True) / horizon]])


class LowerBoundSimplex(SimplexLDS):
    """The simplex LDS of the paper's second lower bound, which does not mix.

    It has A = B = I on two states, starts from (0, 1), and has a strength of at most `beta / horizon`.
    The proof gives a positive bound for beta above 2 ln 512, about 12.5.
    """

    initial_state = (0.0, 1.0)

    def __init__(self, horizon: int, beta: float = 20.0) -> None:
        identity = [[1.0, 0.0], [0.0, 1.0]]
        super().__init__(identity, identity, 0.0, validate.number("beta", beta, 0, horizon) / horizon)
