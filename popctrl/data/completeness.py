"""Finds how complete each count of a record is: from `observation.completeness`, or from the table's versions."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import note, warn
from popctrl.data.filling import Completeness, FillingCurve
from popctrl.data.records import Records, Versions, all_series
from popctrl.data.revisions import USUAL_REVISION, learnt_curve
from popctrl.dynamics.base import Dynamics
from popctrl.observations.reports import Reports

LEAST_SHARE = 0.01  # a count of which less is in says next to nothing, and is left out
_FEW_REVISIONS = 5
_SHOWN = 6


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
        if records.versions is None:
            assert given is not None
            today = len(values) - 1 + records.rows_after_end if records.rows_after_end else int(rows[-1])
            ages, curve = (today - rows) // gap, given[column]
        else:
            stated, every_age = _by_age(records.versions, column, gap)
            ages = torch.from_numpy(every_age[-1])[rows].clamp(min=0)
            curve = learnt_curve(stated, every_age, float(records.are_counts)) if given is None else given[column]
        filling = ages < len(curve.shares)
        shares[rows[filling], column] = values.new_tensor(curve.shares)[ages[filling]]
        log_sd[rows[filling], column] = values.new_tensor(curve.revision)[ages[filling]]
        curves[title] = curve
        _tell(title, curve, shares[rows[filling], column])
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
        padded = (*revision, *[0] * (len(shares) - len(revision)))
        curves[column] = FillingCurve(tuple(map(float, shares)), tuple(map(float, padded)))
    return curves


def _by_age(versions: Versions, column: int, gap: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what each version has of a series, and each value's age in rows. The youngest ever seen is 0."""
    values = versions.values()[..., column].numpy()
    ages = (np.array(versions.rows)[:, None] - np.arange(values.shape[1])) // gap
    return values, ages - (ages[np.isfinite(values)].min() if np.isfinite(values).any() else 0)


def _tell(title: str, curve: FillingCurve, applied: Float[Tensor, " filling"]) -> None:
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
    left_out = int((applied < LEAST_SHARE).sum())
    note(
        f"{source}, a count of {title} is {listed}{'...' * (len(curve.shares) > _SHOWN)} complete after 0"
        f"{', 1...' * (len(curve.shares) > 1)} rows. {use}."
        + f" Next to nothing is in of {left_out} of them, which are left out." * bool(left_out)
        + " To say how sure those shares are, set observation.revision." * (curve.revisions is None)
    )
