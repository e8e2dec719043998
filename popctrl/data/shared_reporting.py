"""The warning that one reporting share scales the counts of several quantities, such as cases and hospital beds."""

from popctrl.core.notes import warn
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.observations.reports import Reports


def warn_of_shared_reporting(dynamics: Dynamics, records: Records, reports: Reports, is_fitted: bool = False) -> None:
    """Warn if one number is the share that is reported both of new cases and of another quantity.

    A share that `is_fitted` scales the counts even if its first guess is 1. No such number scales a signal.
    """
    if not records.arriving or reports.named("reporting") is not None:
        return
    share, first = float(reports.numbers("reporting")), records.arriving[0]
    others = [name for name in records.counted(dynamics) if name != first and name not in records.signals]
    if others and (share != 1 or is_fitted):
        warn(
            f"observation.reporting is one number, so it scales the counts of {', '.join(others[:8])} as well as those "
            f"of new {first}. If those are complete, as a census of beds is, set "
            f"'observation.reporting={{{first}:{share:g}}}', which leaves the others at 1. If not, name each there."
        )
