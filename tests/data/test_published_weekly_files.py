"""Published tables of versions, delays and regions are read unedited, and equal pandas. They skip where absent."""

import numpy as np
import pandas as pd
import pytest
from sample_tables import SIR, notes_of
from support import published

import popctrl
from popctrl.tables.layout import Layout
from popctrl.tables.lookup import labels_in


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


def test_italys_regions_and_their_populations():
    name, sizes = "dpc-covid19-ita-regioni.csv", published("popolazione-istat-regione-range.csv")
    frame = pd.read_csv(published(name)).assign(day=lambda f: f.data.str[:10])
    frame, people = (
        frame[frame.day.str.startswith("2020-10")],
        pd.read_csv(sizes).groupby("codice_regione").totale_generale.sum(),
    )
    population = {"path": sizes, "column": "totale_generale", "by": "codice_regione", "sum_over": "range_eta"}
    keys = {"new": {"I": "nuovi_positivi"}, "columns": {"R": "dimessi_guariti"}, "population": population}
    keys |= {"start": "2020-10-01", "end": "2020-10-31"}
    regions = labels_in(Layout(published(name)), "denominazione_regione")
    assert regions == frame.denominazione_regione.unique().tolist() and len(regions) == 21
    for region in [*regions, regions]:
        own = frame[frame.denominazione_regione.isin(np.atleast_1d(region))]
        records = read(name, **keys, where={"denominazione_regione": region}, sum_over="denominazione_regione")[0]
        sums = own.groupby("day")[["nuovi_positivi", "dimessi_guariti"]].sum()
        assert records.population == people[own.codice_regione.unique()].sum()
        assert by_date(records, records.values[:, 2]).to_dict() == sums.dimessi_guariti.to_dict()
        assert by_date(records, records.arrivals.values[:, 0]).to_dict() == sums.nuovi_positivi[1:].to_dict()


def test_flusights_populations_and_ensemble():
    sizes = pd.read_csv(published("flusight_locations.csv"), dtype={"location": str}).set_index("location").population
    frame = pd.read_csv(published("flusight_ensemble.csv"), dtype={"location": str})
    population = {"path": published("flusight_locations.csv"), "column": "population"}
    for location, own in frame.query("output_type_id == 0.5").groupby("location"):
        keys = {"where": {"location": location, "output_type_id": 0.5, "horizon": 1}, "population": population}
        records = read("flusight_ensemble.csv", new={"I": "value"}, time="target_end_date", **keys)[0]
        expected = own.query("horizon == 1").set_index("target_end_date").value
        assert records.population == sizes[location]
        assert by_date(records, records.arrivals.values[:, 0]).to_dict() == pytest.approx(expected.to_dict())


def test_new_zealands_cases_and_wastewater():
    cases = pd.read_csv(published("nz_cases_national.csv"), index_col=0).case_7d_avg
    water = pd.read_csv(published("nz_ww_national.csv"), index_col=0).copies_per_day_per_person
    join = {"path": published("nz_ww_national.csv"), "columns": {"R": "copies_per_day_per_person"}}
    records = read("nz_cases_national.csv", new={"I": "case_7d_avg"}, unit="daily_mean", join=join)[0]
    assert by_date(records, records.arrivals.values[:, 0]).to_dict() == (7 * cases).dropna().to_dict()
    assert by_date(records, records.values[:, 2]).to_dict() == pytest.approx(water.dropna().to_dict())
