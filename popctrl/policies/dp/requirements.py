"""What dynamic programming refuses before it begins, each with the way out."""

import math
from collections.abc import Sequence

from popctrl.constraints.limits import Limits
from popctrl.core.errors import PopctrlError
from popctrl.costs.base import Cost

MOST_AXES = 3
USE_MPC = "Use policy=mpc"
_NARROWEST_TARGET = 0.002  # of the target's own size


def require_few(what: str, names: Sequence[str]) -> None:
    """Refuse more than three free states, or more than three continuous controls."""
    if len(names) > MOST_AXES:
        shown = ", ".join(names[:6]) + ", ..." * (len(names) > 6)
        raise PopctrlError(
            f"dynamic programming takes up to {MOST_AXES} {what}, and this problem has {len(names)} ({shown}). "
            f"{USE_MPC}, which has no such limit."
        )


def require_keepable(limits: Limits, sources_of_chance: Sequence[str]) -> None:
    """Refuse a limit that the policy could not keep. `sources_of_chance` are those that it takes a mean over."""
    for key in limits.in_force():
        if key == "dwell" or key.startswith("change."):
            raise PopctrlError(
                f"dynamic programming cannot keep limits.{key}, as the last control is no part of its state. "
                f"{USE_MPC}, or slow the decisions with limits.hold."
            )
    if limits.risk is not None:
        raise PopctrlError(
            f"dynamic programming cannot keep limits.risk, as it takes the state for known. {USE_MPC}, or drop the key."
        )
    if sources_of_chance and (on_states := limits.on_states()):
        raise PopctrlError(
            f"dynamic programming cannot keep limits.{on_states[0]} for certain under {sources_of_chance[0]}. "
            f"Put a price on it in a formula's cost instead, as in {_priced(limits, on_states[0])}, or use policy=mpc, "
            "which keeps a ceiling or a floor with the chance that limits.risk gives."
        )
    for name, (low, high) in limits.final.items():
        if high - low < _NARROWEST_TARGET * limits.unit(name, low) < float("inf"):
            raise PopctrlError(
                f"dynamic programming cannot hit limits.final.{name}, which is narrower than a grid can tell. "
                f"{USE_MPC}, or widen the target."
            )


def _priced(limits: Limits, key: str) -> str:
    """Return the term of a cost that charges for a breach of this limit on a state, and where it belongs."""
    kind, _, name = key.partition(".")
    if kind == "final":
        low, high = limits.final[name]
    else:
        low, high = (limits.floor[name], math.inf) if kind == "floor" else (-math.inf, limits.ceiling[name])
    excesses = [f"{low:g} - {name}"] * math.isfinite(low) + [f"{name} - {high:g}"] * math.isfinite(high)
    terms = " ".join(f"+ PRICE * max({excess}, 0)" for excess in excesses)
    return f"{terms} in cost.{'terminal' if kind == 'final' else 'running'}"


def require_fair(cost: Cost) -> None:
    """Refuse a cost whose weights are an adversary's choices, as to be told them is to see the future."""
    if any(getattr(part, "is_adversarial", False) is True for part in cost.modules()):
        raise PopctrlError(
            "dynamic programming is told its cost in advance, and would so learn what the adversary will choose. "
            "Use policy=guarded or a GPC, or give policy.nominal_cost a cost of its own."
        )
