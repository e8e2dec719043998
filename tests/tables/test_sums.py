"""Adding up the rows of one time with `data.sum_over`."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from sample_tables import FILES, NAN, SIR, read, said, same
from support import close, write

import popctrl
from popctrl.dynamics.schedules import described_inputs

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]

TWO = "t,age,ill,size,u\n1,young,1,100,0.5\n1,old,2,300,0.5\n2,young,3,100,0.25\n2,old,4,300,\n"


def test_the_offered_key_adds_up_the_chosen_ages(cli):
    command = "fit data.new={I:cases} data.where={age:[0-4,5-9]} data.population=1e5 fit.parameters=[beta]"
    offered = re.search(r"To add them up, set (.*)\.", cli(command, f"data.path={FILES / 'ages.csv'}", fails=True).err)
    assert shlex.split(offered[1]) == ["data.sum_over=[age]"]
    records, words = said(FILES / "ages.csv", new={"I": "cases"}, where={"age": ["0-4", "5-9"]}, sum_over=["age"])
    expected = pd.read_csv(FILES / "ages.csv").query("age != '10-14'").groupby("date")["cases"].sum()
    close(records.arrivals.values[1:, 0], expected.tolist(), 0)
    assert "42 rows are added up over 'age', to 21" in words


@pytest.mark.parametrize("shape", ["plain", "long", "dates as columns"])
def test_sums_equal_those_of_pandas_in_every_shape(shape):
    levels = [pd.date_range("2024-01-01", periods=5), ["young", "old"], ["m", "f", "x"], ["ill", "well"]]
    long = pd.MultiIndex.from_product(levels, names=["date", "age", "sex", "kind"]).to_frame(index=False)
    long = long.assign(n=np.random.default_rng(0).integers(0, 50, len(long))).sample(frac=1, random_state=0)
    tables = {
        "plain": long.pivot(index=["sex", "date", "age"], columns="kind", values="n"),
        "long": long.reset_index(drop=True),
        "dates as columns": long.pivot(index=["age", "sex", "kind"], columns="date", values="n"),
    }
    pivot = {"names": "kind", "values": "n"} if shape == "long" else None
    records = read(tables[shape], {"I": "ill", "R": "well"}, pivot=pivot, sum_over=["age", "sex"], start="2024-01-02")
    close(records.values[:, 1:], long.groupby(["date", "kind"])["n"].sum().unstack().to_numpy()[1:].tolist(), 0)


def test_the_population_is_added_up_and_a_control_is_not():
    records = read(TWO, sum_over="age", population="size", controls={"prevention": "u"})
    assert records.totals.tolist() == [400, 400] and records.controls[:, 0].tolist() == [0.5, 0.25]


def test_a_running_total_keeps_its_sum_before_the_range():
    same(read(TWO, cumulative={"I": "ill"}, sum_over="age", start=2).arrivals.values[:, 0], [NAN, 4])


def test_joined_tables_and_inputs_are_added_up_too():
    join = {"path": write("b.csv", TWO), "sum_over": ["age"], "columns": {"R": "ill"}}
    close(read("t,ill\n1,5\n2,6\n", join=join).values[:, 1:], [[5, 3], [6, 7]], 0)
    model = popctrl.with_inputs(SIR, {"beta": {"path": "b.csv", "column": "ill", "sum_over": ["age"]}})
    close(described_inputs(model)["beta"], [3, 7], 0)


def test_a_sum_without_one_of_its_terms_is_missing():
    table = TWO + "3,old,5,300,0\n4,old,,300,0\n4,young,1,100,0\n"
    records, words = said(table, sum_over="age")
    same(records.values[:, 1], [3, 7, NAN, NAN])
    assert re.search("Warning.*row 6: 1 time cannot be added up.*none for 'young'.*data.absent=zero", words)
    same(read(table, sum_over="age", absent="zero").values[:, 1], [3, 7, 5, NAN])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TWO + "2,old,4,300,\n", {}, "row 6, column 'age', 'old': row 5 has this time and label. Keep one"),
        ("t,age,sex,ill\n1,old,m,1\n1,old,f,2\n", {}, r"differ in 'sex' \(m, f\).*list that in data.sum_over too"),
        (TWO + "2,Total,7,400,\n", {}, "row 6, column 'age', 'Total': a total would be added to its own parts"),
        (TWO.replace("old,4", "old,few"), {}, "row 5, column 'ill', 'few': not a number"),
        (TWO.replace("300,0.5", "300,0"), {"controls": {"prevention": "u"}}, "row 3, column 'u'.*differs by 'age'"),
        (TWO.replace("300", "100"), {"population": "size"}, "could be that of each or of all together"),
        (TWO + "3,old,5,300,0\n", {"population": "size", "absent": "zero"}, "row 6.*the population is unknown"),
        ("age,ill\nyoung,1\nold,2\n", {}, "data.sum_over needs a column of times"),
        (TWO.replace("1,young", "1,young."), {}, "row 2.*2 times cannot be added up.*none for 'young'"),
        (TWO, {"sum_over": "ill"}, "'ill' is read already"),
    ],
)
def test_what_cannot_be_added_up_is_refused(table, options, message):
    with pytest.raises(popctrl.PopctrlError, match=message):
        read(table, **{"sum_over": "age"} | options)


def test_a_total_under_another_name_and_rates_raise_warnings():
    rows = "".join(f"{t},North,{t}\n{t},South,5\n{t},Italy,{t + 5}\n" for t in range(1, 4))
    assert "the rows of 'Italy' equal the sum of the others" in said(f"t,area,ill\n{rows}", sum_over="area")[1]
    assert "is in per_100k, and is added up" in said(TWO, sum_over="age", unit="per_100k")[1]
