"""The names of signals of unknown scale, such as the virus in wastewater.

`signal_I` is proportional to the level of I, and `signal_new_I` to its arrivals. They stand where a level's name may.
"""

from collections.abc import Iterable

from popctrl.core import validate
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import output_names, state_sums

OF_LEVEL, OF_ARRIVALS = "signal_", "signal_new_"  # the prefixes


def followed_by_signals(dynamics: Dynamics, key: str, names: Iterable[str]) -> dict[str, tuple[str, bool]]:
    """Return, for each signal among the names, the name that it follows and whether it follows its arrivals.

    A name that the model itself has is no signal. A signal of something unknown is an error of the config key `key`.
    """
    candidates = [name for name in names if name.startswith(OF_LEVEL)]
    if not candidates:
        return {}
    own = output_names(dynamics)
    known = {OF_ARRIVALS + name: (name, True) for name in state_sums(dynamics)}
    known |= {OF_LEVEL + name: (name, False) for name in own}
    return {name: known[validate.choice(key, name, known)] for name in candidates if name not in own}
