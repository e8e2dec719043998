"""The limits of trajectories that may stop. No limit applies to a step from the stop on."""

from collections.abc import Iterator
from dataclasses import replace

from popctrl.constraints.limits import Limits
from popctrl.constraints.violations import Check, Violation
from popctrl.core.shapes import Controls, State, States
from popctrl.core.stop import Stop


def checks_until(
    stop: Stop | None, limits: Limits, states: States, controls: Controls, final: State | None = None
) -> Iterator[Check]:
    """Do as `Limits.checks` does, for the steps that count. `final` is the state at the stop."""
    return (until_stop(stop, check) for check in limits.checks(states, controls, final))


def until_stop(stop: Stop | None, check: Check) -> Check:
    """Return the check with its bound in the place of its values from the stop on."""
    if stop is None or check.limit.startswith("final."):
        return check
    skipped = check.first_step - 1
    counted = stop.counted(skipped + check.values.shape[-1])[..., skipped:]
    return replace(check, values=check.values.where(counted, check.bound))


def violations_until(
    stop: Stop | None, limits: Limits, states: States, controls: Controls, final: State | None = None
) -> list[Violation]:
    """Return every limit that these trajectories break before their stop."""
    return [found for check in checks_until(stop, limits, states, controls, final) if (found := check.violation())]
