"""Published tables of versions, delays and regions are read unedited, and equal pandas. They skip where absent."""

import numpy as np
import pandas as pd
import pytest
from sample_tables import SIR, notes_of
from support import published

import popctrl


def read(name, **keys):
    return notes_of(popctrl.read_records, SIR, published(name), **{"population": 1e9} | keys)


def by_date(records, values):
    return pd.Series(np.asarray(values), records.times).dropna()


@pytest.mark.parametrize("location", ["06", "48"])
def test_flusight_versions(location):
    frame = pd.read_csv(published("flusight_as_of.csv"), dtype={"location": str}).query("location == @location")
    keys = {"new": {"I": "value"}, "where": {"location": location}}
    with pytest.raises(popctrl.PopctrlError, match=r"data\.as_of=as_of"):
        read("flusight_as_of.csv", **keys)
    records, notes = read("flusight_as_of.csv", **keys, as_of="as_of")
    assert "Warning" not in notes and records.versions.dates == tuple(sorted(set(frame.as_of)))
    for version, day in enumerate(records.versions.dates):
        known = records.versions.records(version)
        expected = frame[frame.as_of <= day].sort_values("as_of").groupby("date").value.last()
        assert by_date(known, known.arrivals.values[:, 0]).to_dict() == expected.to_dict()
        assert records.times[records.versions.rows[version]] == day
        assert records.times[records.versions.first_rows[version]] == frame[frame.as_of == day].date.min()


@pytest.mark.parametrize("ages", [["00+"], ["60-79", "80+"]])
def test_german_triangle(ages):
    name = "reporting_triangle-icosari-sari.csv"
    cells = pd.read_csv(published(name)).query("age_group in @ages").set_index("date").filter(like="value_")
    records, notes = read(name, new={"I": "value"}, triangle=True, where={"age_group": ages}, sum_over="age_group")
    assert "Warning" not in notes and records.versions.dates[-1] == cells.index.max()
    assert (
        by_date(records, records.arrivals.values[:, 0]).to_dict() == cells.sum(axis=1).groupby("date").sum().to_dict()
    )
    values, expected = records.versions.values()[:, 1:, -1].numpy(), cells.groupby("date").sum().cumsum(axis=1)
    for delay in range(11):
        assert values.diagonal(-delay).tolist() == expected.iloc[: len(expected) - delay, delay].tolist()
