"""A sweep over the labels of a column, and the one table in which a sweep of advice ends."""

import csv
from pathlib import Path

import pytest
from support import rows, summary, write

import popctrl

AWKWARD = ["06", "Valle d'Aosta", "a,b", "${oc.env:HOME}", "<b>x</b>", "null", "back\\slash\\", "=1+1", "Île (N)"]
PLAIN = "advise -m data.path=a.csv data.columns={I:ill} data.population=1000 horizon=2 policy=idle figures=false"


def table(name, header, cells):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *cells])


def test_every_label_is_swept_as_the_text_that_it_is(cli, blank_figures):
    cells = [[t, label, "a", 10 * k + t + 1] for t in range(3) for k, label in enumerate(AWKWARD)]
    table("a.csv", ["t", "place", "kind", "ill"], [*cells, [0, "elsewhere", "b", 1]])
    said = cli(
        f"{PLAIN} data.where={{kind:a}} limits.ceiling.I=0.1 hydra.sweep.dir=sweep", "data.where.place=glob(*)"
    ).out
    found = popctrl.load_sweep("sweep").advice.set_index("data.where.place")
    assert sorted(found.index) == sorted(AWKWARD) and set(found.status) == {"finished"}
    for k, label in enumerate(AWKWARD):
        assert summary(Path("sweep", found.job[label]))["advice"]["now"]["I"] == pytest.approx((10 * k + 3) / 1000)
    assert found.risk_I.tolist() == sorted(found.risk_I, reverse=True) and set(found.risk_I) == {0, 1}
    tables = said.replace(": finished, total cost", "")  # which is each job's line of progress
    assert "passed" in tables and "kept" in tables and "total cost" not in tables
    assert "<b>x</b>" not in Path("sweep/report.html").read_text("utf-8")
    assert "'=1+1" in Path("sweep/advice.csv").read_text("utf-8")


def test_a_glob_may_stand_in_a_preset_and_leave_labels_out(cli, blank_figures):
    table("a.csv", ["t", "place", "ill"], [[t, label, t + 1] for t in range(3) for label in ("US", "B")])
    sweep = "hydra:\n  sweeper:\n    params:\n      data.where.place: glob(*,exclude=US)\n"
    write("own/experiment/places.yaml", f"# @package _global_\n{sweep}")
    cli(f"{PLAIN} --config-dir own experiment=places hydra.sweep.dir=sweep")
    assert [row["data.where.place"] for row in rows("sweep/advice.csv")] == ["B"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("data.where.town=glob(*)", "no column 'town'"),
        ("data.where.place=glob(Z*)", "Choose from: A"),
        ("data.where.place=glob(*) data.sheet=a,b", "data.sheet cannot be swept"),
    ],
)
def test_mistakes_with_a_glob_are_named(cli, words, message):
    table("a.csv", ["t", "place", "ill"], [[0, "A", 1]])
    assert message in cli(f"{PLAIN} {words}", fails=True).err


@pytest.mark.slow
def test_the_table_has_each_regions_own_numbers_and_the_cause_of_a_failure(cli, blank_figures):
    growth = {"Fast": 1.6, "Slow": 0.9, "Lost": 1.0}
    table(
        "a.csv", ["t", "place", "cases"], [[t, name, round(200 * g**t)] for t in range(6) for name, g in growth.items()]
    )
    table("sizes.csv", ["place", "people"], [["Fast", 200_000], ["Slow", 50_000]])
    line = "advise -m data.path=a.csv data.new={I:cases} data.population={path:sizes.csv,column:people} horizon=4"
    line += " policy=constant policy.control=[0.5,0.5] estimator.members=40 limits.ceiling.I=0.1 figures=false"
    said = cli(f"{line} hydra.sweep.dir=sweep", "data.where.place=glob(*)", fails=True).out
    fast, slow, lost = rows("sweep/advice.csv")
    for row, name, people in ((fast, "Fast", 200_000), (slow, "Slow", 50_000)):
        stored = summary(Path("sweep", row["job"]))
        bands, courses = stored["advice"]["parameter_bands"]["reproduction number"], stored["policies"]
        assert (row["data.where.place"], float(row["population"])) == (name, people)
        assert [float(row[f"reproduction_number{end}"]) for end in ("_low", "", "_high")] == pytest.approx(bands[::2])
        assert float(row["peak_I_people"]) == pytest.approx(people * courses["advised"]["peak_bands"]["I"][2])
        assert float(row["risk_I"]) == courses["advised"]["passing"]["I"]
        assert float(row["risk_I_unchanged"]) == courses["doing_nothing"]["passing"]["I"]
        assert f"{bands[2]:.2f} ({bands[0]:.2f} to {bands[4]:.2f})" in said and row["decision"] == "prevention at 0.5"
    assert " 20,000 people " in said and " 5,000 people " in said  # each region's own ceiling
    assert lost["status"] == "failed" and "no row of" in lost["error"] and not lost["decision"]
    assert f"Lost: failed. {lost['error']}" in said and "Advice for 2 of 3 jobs" in said
    assert "Lost: failed." in Path("sweep/report.html").read_text("utf-8")
    assert Path("sweep/figures/reproduction_number.png").exists()
