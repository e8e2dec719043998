"""Files as their publishers saved them. They skip where the files are not at hand."""

import numpy as np
import pytest
from sample_tables import notes_of
from support import close, published, summary

import popctrl

ITALY = "dpc-covid19-ita-andamento-nazionale.csv"
VARIANTS = "dynamics=selection fit.parameters=[fitness] fit.likelihood=multinomial"


@pytest.fixture
def fit(cli):
    def run(name, line, *more):
        said = cli(f"fit {line} figures=false hydra.run.dir=fit", f"data.path={published(name)}", *more).out
        return summary("fit")["fit"], said

    return run


def test_school_influenza(fit):
    model = "dynamics=sir dynamics.xi=0 dynamics.substeps=50 fit.parameters=[beta,theta]"
    found = fit("influenza_england_1978_school.csv", f"{model} data.population=763 data.columns={{I:in_bed}}")[0]
    assert found["parameters"] == pytest.approx({"beta": 1.700, "theta": 0.447}, rel=0.03)


@pytest.mark.parametrize(
    ("name", "reading", "advantages"),
    [
        (
            "Denmark_all_lineages.csv",
            "data.columns={Delta:Delta,BA1:Omicron_BA1,BA2:Omicron_BA2} fit.initial_state=true",
            [0.2053, 0.3046],
        ),
        (
            "Japan_Linenage_Counts.csv",
            "data.columns={other:other,R.1:R.1,Alpha:Alpha,Delta:Delta} data.until=date_till",
            [0.0523, 0.0877, 0.1690],
        ),
        (
            "ecdc_variants.csv",
            "data.where={countryname:Spain,indicator:detections} data.pivot={names:variant,values:value} "
            "data.columns={Delta:B.1.617.2,BA.1:BA.1,BA.2:BA.2} data.start=2021-W45 data.end=2022-W12",
            [0.7671, 1.3173],
        ),
    ],
    ids=["Denmark", "Japan", "Spain"],
)
def test_variants(name, reading, advantages, fit):
    assert fit(name, f"{VARIANTS} {reading}")[0]["parameters"]["fitness"] == pytest.approx([0, *advantages], rel=0.01)


@pytest.mark.slow
def test_italys_levels(cli):
    path = published(ITALY)
    data = "data.population=59641488 data.columns={I:totale_positivi,R:[dimessi_guariti,deceduti]} figures=false"
    counts = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=(6, 9, 10), encoding="utf-8") / 59641488
    cli(f"disturbance=observed {data} policy=idle baselines=[] comparators=[] hydra.run.dir=all", f"data.path={path}")
    states = popctrl.load_run("all").trajectories["recorded"].states[0]
    close(states[:, 1:], np.stack([counts[:, 0], counts[:, 1] + counts[:, 2]], 1), 1e-9)
    autumn = f"{data} data.start=2020-09-01 data.end=2020-10-31"
    cli(f"fit {autumn} dynamics.xi=0 fit.parameters=[beta,theta] hydra.run.dir=fit", f"data.path={path}")
    said = cli(f"advise --config-dir fit dynamics=fitted {autumn} horizon=10", f"data.path={path}").out
    assert "Next control, after 2020-10-31" in said and "a model's projection" in said


def test_italys_cases_under_its_stringency(fit):
    join = f"data.join=[{{path:'{published('oxcgrt_stringency.csv')}',where:{{CountryName:Italy}}}}]"
    reading = "data.new={I:nuovi_positivi} data.population=59641488 data.controls={prevention:stringency/100}"
    found, said = fit(ITALY, f"dynamics=seir {reading} data.end=2020-12-31 fit.parameters=[beta]", join)
    assert "prevention, from 0.6111 to 0.9352" in said and found["misfit"] and not found["intervals"]


def test_the_worlds_totals_are_no_levels():
    path, columns = published("worldwide-aggregate.csv"), {"I": "Confirmed", "R": "Recovered"}
    said = notes_of(popctrl.read_records, popctrl.SIR(), path, columns, population=7.8e9)[1]
    assert "'Confirmed' never falls and is named like a total" in said and "data.cumulative={I:Confirmed}" in said
    assert "'Recovered' falls from 130,899,061 to 0 after 2021-08-04" in said


@pytest.mark.parametrize(
    ("name", "reading", "counted", "words"),
    [
        ("Measles_Consett_1948.csv", {"new": {"I": "cases"}, "step": "1d"}, 521, "371 steps of 1d"),
        ("ebola_country_timeseries.csv", {"cumulative": {"I": "Cases_Guinea"}}, None, "2014-03-22 to 2015-01-05"),
        ("ILINet.csv", {"new": {"I": "ILITOTAL"}}, None, "1,168 steps of 1w"),
    ],
)
@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
def test_counts_of_cases(name, reading, counted, words):
    records = popctrl.read_records(popctrl.SIR(), published(name), population=1e8, **reading)
    assert words in records.account and counted in (None, records.arrivals.values.nansum())
    assert records.arrivals.values.nan_to_num(0).min() >= 0


def test_italys_regions_add_up_to_the_country():
    reading = {"new": {"I": "nuovi_positivi"}, "population": 59641488, "start": "2020-09-01", "end": "2020-10-31"}
    path = published("dpc-covid19-ita-regioni.csv")
    regions, said = notes_of(popctrl.read_records, popctrl.SIR(), path, sum_over=["codice_regione"], **reading)
    country = notes_of(popctrl.read_records, popctrl.SIR(), published(ITALY), **reading)[0]
    close(regions.arrivals.values[1:], country.arrivals.values[1:], 0)
    assert "Warning" not in said
