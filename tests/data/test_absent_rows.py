"""Tables that leave out their rows of zeros."""

import re

import pandas as pd
import pytest
from sample_tables import FILES, NAN, read, said, same
from support import close, summary

import popctrl

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]

SPARSE, CASES = FILES / "no_zero_rows.csv", {"new": {"I": "cases"}, "population": 200_000}


def test_gaps_without_zeros_raise_a_warning_that_the_key_ends():
    assert re.search("Warning.*has no 0.*may leave out its zeros.*data.absent=zero", said(SPARSE, **CASES)[1])
    for meaning in ("zero", "missing"):
        assert "Warning" not in said(SPARSE, absent=meaning, **CASES)[1]


def test_absent_zeros_give_the_table_that_writes_them():
    full = pd.read_csv(SPARSE, index_col="date", parse_dates=True).asfreq("D", fill_value=0)
    records = read(SPARSE, absent="zero", **CASES)
    close(records.arrivals.values[1:, 0], full["cases"].tolist(), 0)
    assert records.times[1:] == tuple(full.index.astype(str)) and (records.arrivals.spans == 1).all()
    assert f"a 0 for {(full['cases'] == 0).sum()} absent rows" in records.account


@pytest.mark.parametrize(
    ("title", "times"),
    [
        ("day", [1, 3, 6]),
        ("week", ["2020-W52", "2021-W01", "2021-W04"]),
        ("week_start", ["2024-01-01", "2024-01-15", "2024-02-05"]),
        ("month", ["2023-11", "2024-01", "2024-04"]),
        ("date", ["2023-03-31", "2023-09-30", "2024-06-30"]),
    ],
)
def test_zeros_fill_every_kind_of_time_and_no_empty_cell(title, times):
    frame = pd.DataFrame({title: times, "cases": [1, None, 2]})
    same(read(frame, absent="zero", **CASES).arrivals.values[:, 0], [NAN, 1, 0, NAN, 0, 0, 2])
    same(read(frame, {"I": "cases"}, absent="zero").values[:, 1], [1, 0, NAN, 0, 0, 2])


@pytest.mark.parametrize("counts", [[1, 0, 1, 2], [500, 510, 520, 530]], ids=["a zero", "large counts"])
def test_other_gaps_raise_no_warning(counts):
    assert "Warning" not in said(pd.DataFrame({"day": [1, 2, 3, 5], "cases": counts}), **CASES)[1]


@pytest.mark.slow
def test_absent_zeros_take_the_bias_out_of_a_fit(cli):
    model = "dynamics.theta=0.1 dynamics.xi=0 fit.likelihood=poisson fit.parameters=[beta] figures=false"
    data = "data.new={I:cases} data.population=200000 data.absent=zero"
    cli(f"fit {model} {data} hydra.run.dir=fit", f"data.path={SPARSE}")
    low, high = summary("fit")["fit"]["intervals"]["beta"]
    assert 0.13 < low < 0.14 < high < 0.15  # the table was drawn with a beta of 0.14


def test_zeros_contradict_rows_that_cover_the_gaps():
    with pytest.raises(popctrl.PopctrlError, match="absent: is zero.*data.period=since_last"):
        read(SPARSE, absent="zero", period="since_last", **CASES)
