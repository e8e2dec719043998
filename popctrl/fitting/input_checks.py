"""Checks that the model, the records, the reports and the likelihood of a fit suit each other."""

from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.fitted import require_step
from popctrl.dynamics.noise.formulas import described_noise
from popctrl.dynamics.schedules import require_schedules, unused_parameters
from popctrl.fitting.likelihoods import (
    ASSUMPTIONS,
    LEAST_SQUARES,
    MULTINOMIAL,
    Likelihood,
)
from popctrl.fitting.signals import warn_of_signals_alone
from popctrl.observations.reports import Reports
from popctrl.probes.components import Use, probe_model


def check_inputs(dynamics: Dynamics, records: Records, reports: Reports, likelihood: str) -> None:
    """Raise an error unless the model, the records, the reports and the likelihood fit together."""
    require_step(dynamics, records.step)
    probe_model(dynamics, Use.SEARCH)
    require_schedules(dynamics, max(1, len(records.times) - 1))
    _check_observables(dynamics, records, likelihood)
    Likelihood(likelihood).require_suits(records)
    reports.require_names(records.counted(dynamics), records.signals)
    warn_of_signals_alone(records, reports)
    if noisy := ", ".join(f"noise.{name}" for name in described_noise(dynamics)):
        warn(
            f"{noisy} is not used by a fit, which keeps to the parameters' own values, and takes what the noise "
            "did for an error of the data. Its standard errors are then too small, most of all for a whole trajectory."
        )
    if unused := unused_parameters(dynamics):
        note(f"Neither the model nor an input uses the parameter(s) {', '.join(unused)}. Check the spelling.")
    if likelihood == LEAST_SQUARES and records.arrivals is not None and records.are_counts:
        note("The largest counts dominate least squares. For new cases, negative_binomial is the usual likelihood.")
    if records.is_filling and not Likelihood(likelihood).is_of_counts:
        warn(
            f"{likelihood} predicts the part of a count that is in, but does not weigh how unsure that part is. "
            "Set fit.likelihood=negative_binomial, or leave the last rows out with data.end."
        )
    if reports.error and likelihood != LEAST_SQUARES:
        warn(f"observation.error has no effect on the {likelihood} likelihood. Set fit.likelihood=least_squares.")


def _check_observables(dynamics: Dynamics, records: Records, likelihood: str) -> None:
    """Refuse a likelihood that does not suit the observables' columns, and say how least squares weighs them."""
    uncounted = [name for name in records.uncounted(dynamics) if name not in records.signals]
    if records.has_only_signals and likelihood in ASSUMPTIONS and Likelihood(likelihood).is_of_counts:
        raise SettingError("likelihood", f"{likelihood} needs counts, and the table has only signals. Use lognormal.")
    if uncounted and likelihood in ASSUMPTIONS and Likelihood(likelihood).is_of_counts:
        problem = f"{likelihood} needs counts, and {uncounted[0]} is no plain sum of states. Use least_squares."
        raise SettingError("likelihood", problem)
    if records.observables and likelihood == MULTINOMIAL:
        problem = f"multinomial divides a sample among states, and {next(iter(records.observables))} is none of them."
        raise SettingError("likelihood", f"{problem} Use poisson or least_squares.")
    if uncounted and likelihood == LEAST_SQUARES and len(records.counted(dynamics)) > 1:
        note(
            f"Least squares takes an error of 0.01 in {uncounted[0]} to be as likely as one of 0.01 in any other "
            f"series{', with counts taken as shares' * records.on_simplex}. If it is not, scale that observable and "
            "its column by one factor."
        )
