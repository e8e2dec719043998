"""Finds how complete each count of a record is: from `observation.completeness`, or from the table's versions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import Severity, note, warn
from popctrl.data.completeness.ages import SAME_AGE, Revisions, at_later_ages, widened
from popctrl.data.completeness.chain_ladder import USUAL_REVISION, learnt_curve
from popctrl.data.filling import Completeness, FillingCurve
from popctrl.data.records import Records, all_series
from popctrl.dynamics.base import Dynamics
from popctrl.observations.reports import Reports, adds_up_to_one, running_totals

LEAST_SHARE = 0.01  # a count of which less is in says next to nothing, and is left out
_FEW_REVISIONS = 5
_MOST_LEAD = 0.1  # a count that is younger than all earlier ones by more rows than this gets a warning
_LOW_END = 0.7  # a completeness that ends below this leaps to 1 in the next row
_SHOWN = 6
# A curve, the place of each count in it, and the age in rows at which the curve begins.
Applied = tuple[FillingCurve, Int[Tensor, " n"], float]


def with_completeness(dynamics: Dynamics, records: Records, reports: Reports) -> tuple[Records, Reports]:
    """Return the records with their `completeness`, and the reports without theirs. Note what is given or learnt.

    Records that have one already stay as they are, and so do those with no versions if none is given.
    """
    rest = replace(reports, completeness=None, revision=None)
    if reports.completeness is None and (records.completeness is not None or records.versions is None):
        return records, rest
    values, names = all_series(records)[0], [*dynamics.state_names, *records.observables, *records.arriving]
    first_new, is_count = len(names) - len(records.arriving), _may_fill(dynamics, records, values)
    given = None if reports.completeness is None else _given_curves(reports, names, is_count, first_new)
    shares, log_sd, curves = torch.ones_like(values), torch.zeros_like(values), {}
    for column in is_count.nonzero().flatten().tolist() if given is None else given:
        title, rows = "new " * (column >= first_new) + names[column], values[:, column].isfinite().nonzero().flatten()
        gap = int(rows[-12:].diff().mode().values) if len(rows) > 1 else 1
        if given is None:
            assert records.versions is not None
            revisions = Revisions.of(records.versions, column, gap)
            curve, ages, first_age = _learnt(revisions, rows.numpy(), records.are_counts, title)
        else:
            curve, ages, first_age = _at_ages(given[column], _ages(records, column, rows.numpy(), gap))
        filling = ages < len(curve.shares)
        shares[rows[filling], column] = values.new_tensor(curve.shares)[ages[filling]]
        log_sd[rows[filling], column] = values.new_tensor(curve.revision)[ages[filling]]
        curves[title] = curve
        _note_completeness(title, curve, first_age, shares[rows[filling], column])
    return replace(records, completeness=Completeness(shares.where(shares >= LEAST_SHARE, 0), log_sd, curves)), rest


def _may_fill(dynamics: Dynamics, records: Records, values: Float[Tensor, "rows k"]) -> Bool[Tensor, " k"]:
    """Mark the series that count individuals, other than the levels of a sample, whose shares need no completing."""
    is_sample = records.on_simplex and bool(records.values.isfinite().any(0).all())
    levels = [not is_sample] * len(dynamics.state_names)
    levels += [name not in records.uncounted(dynamics) and not is_sample for name in records.observables]
    marks = torch.tensor([*levels, *[True] * len(records.arriving)])
    return marks & values.isfinite().any(0) & ~(values < 0).any(0)


def _given_curves(
    reports: Reports, names: list[str], is_count: Bool[Tensor, " k"], first_new: int
) -> dict[int, FillingCurve]:
    """Return the curve of each series that the settings are for, by its column.

    A name means its new cases, or else its level. A list without names is for all new cases, or else for all levels.
    """
    columns = {names[column]: column for column in is_count.nonzero().flatten().tolist()}
    if not columns and not reports.is_complete:
        problem = "is for counts out of a population, and the table has none. A sample's shares need no completing."
        raise SettingError("observation.completeness", problem)
    if (named := reports.named("completeness")) is None:
        named = [name for name, column in columns.items() if column >= first_new] or list(columns)
    for name in reports.named("revision") or ():
        validate.choice("observation.revision", name, named)
    curves = {}
    for name in named:
        column = columns[validate.choice("observation.completeness", name, columns)]
        shares, revision = reports.value_of("completeness", name), reports.value_of("revision", name)
        revision = [USUAL_REVISION * abs(1 - share) for share in shares] if revision is None else revision
        if len(revision) > len(shares):
            problem = f"has {len(revision)} entries for {name}, and observation.completeness only {len(shares)}."
            raise SettingError("observation.revision", f"{problem} Add a 1 to that for each further one.")
        _warn_if_distribution(name, shares)
        padded = (*revision, *[0] * (len(shares) - len(revision)))
        curves[column] = FillingCurve(tuple(map(float, shares)), tuple(map(float, padded)))
    return curves


def _warn_if_distribution(name: str, shares: Sequence[float]) -> None:
    """Warn of shares that never fall, and so may be a completeness, but look more like a distribution of delays."""
    if adds_up_to_one(shares) and shares[-1] < _LOW_END:
        note(
            f"the completeness of {name} looks like a distribution of delays, which would inflate the last counts. Its "
            f"shares add up to 1, and end at {shares[-1]:.0%}. If they are what comes in with each delay, add them up: "
            f"observation.completeness={running_totals(shares)}. If they are right, add a 1 at their end.",
            Severity.CRITICAL,
        )


def _ages(records: Records, column: int, rows: Int[np.ndarray, " n"], gap: int) -> Float[np.ndarray, " n"]:
    """Return the age of a series' counts in `rows`, in rows of the series. The time after its last row counts too."""
    if records.versions is not None:
        return Revisions.of(records.versions, column, gap).ages()[-1, rows]
    last = len(records.times) - 1
    today = last + records.overhang + records.rows_after_end if records.rows_after_end or rows[-1] == last else rows[-1]
    return np.asarray((today - rows) / gap)


def _at_ages(curve: FillingCurve, ages: Float[np.ndarray, " n"]) -> Applied:
    """Return a given curve at these ages, which may lie between whole rows."""
    whole = np.floor(ages + SAME_AGE)
    part = max(float(ages[-1] - whole[-1]), 0)
    return at_later_ages(curve, part), torch.from_numpy(whole).long(), part


def _learnt(revisions: Revisions, rows: Int[np.ndarray, " n"], are_counts: bool, title: str) -> Applied:
    """Learn the curve of a series at the ages that its counts in `rows` have in the newest version."""
    in_step, distance = revisions.in_step_with_newest()
    ages, lead = in_step.whole_ages(), revisions.lead()
    curve = widened(learnt_curve(in_step.values, ages, float(are_counts)), distance + 2 * lead)
    if lead > _MOST_LEAD and curve.shares:
        warn(
            f"the last count of {title} is younger, by {lead:.2g} of a row, than any count in an earlier version, so "
            "its completeness is a guess, and probably too high. If you know it, set observation.completeness. To read "
            "an earlier version, set data.known_on."
        )
    first_age = revisions.ages()[-1, rows[-1]] - ages[-1, rows[-1]]
    return curve, torch.from_numpy(ages[-1, rows]).clamp(min=0), float(first_age)


def _note_completeness(title: str, curve: FillingCurve, first_age: float, applied: Float[Tensor, " filling"]) -> None:
    """Note the completeness of one series. `applied` has the share of each of its counts that is still filling."""
    if curve.revisions is not None and curve.revisions < _FEW_REVISIONS:
        warn(
            f"the table's versions show {so_many(curve.revisions, 'revision')} of a count of {title} at any one age, "
            "too few to tell well how complete its last counts are. If you know, set observation.completeness."
        )
    if curve.revisions and not curve.shares:
        note(f"The table's versions show that a count of {title} is complete when it first appears.")
    if all(share == 1 for share in curve.shares) and not any(curve.revision):
        return
    pairs = zip(curve.shares[:_SHOWN], curve.revision, strict=False)
    listed = ", ".join(f"{share:.0%}" + f" ± {share * sd:.0%}" * bool(sd) for share, sd in pairs)
    source = "As given" if curve.revisions is None else "By the table's versions"
    use = f"That is allowed for in its last {so_many(len(applied), 'count')}"
    use = use if len(applied) else "Its counts up to data.end are all older than that"
    first_age = round(first_age, 1) if first_age > SAME_AGE else 0
    left_out = int((applied < LEAST_SHARE).sum())
    note(
        f"{source}, a count of {title} is {listed}{'...' * (len(curve.shares) > _SHOWN)} complete after "
        f"{first_age:g}{f', {first_age + 1:g}...' * (len(curve.shares) > 1)} rows. {use}."
        + f" Next to nothing is in of {left_out} of them, which are left out." * bool(left_out)
        + " To say how sure those shares are, set observation.revision." * (curve.revisions is None)
    )
