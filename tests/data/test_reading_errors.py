"""A table that cannot be read is refused with the cause and the fix."""

import re

import pytest
from sample_tables import LONG, NORTH, PLAIN, POLICY, read, wide, with_times
from support import write

import popctrl

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]

U = {"controls": {"prevention": "u"}}
PIVOT = {"pivot": {"names": "kind", "values": "n"}}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            "date,region,ill\n2024-01-01,N,1\n2024-01-01,S,2\n",
            {},
            "differ in 'region' (N, S). Choose among them, as in",
        ),
        (LONG, PIVOT, "differ in 'region' (South, North). Choose among them, as in \"data.where={region:South}\""),
        (LONG, NORTH, "has it as a label in 'kind'. Pivot the table with \"data.pivot={names:kind,values:COLUMN}\""),
        (LONG, PIVOT | {"where": {"region": "Nort"}}, "where.region: no row of a.csv has 'Nort' there. Did you mean"),
        (LONG, PIVOT | {"where": {"region": ["North", "West"]}}, "has 'West' there"),
        (LONG.replace("ill,25", "ill,few"), PIVOT | NORTH, "row 15, column 'n', 'few': not a number"),
        (LONG.replace("North,2021-01-01,ill", "Nor,th,2021-01-01,ill"), PIVOT | NORTH, "row 15: has 5 cells"),
        (wide("%d%b%Y").replace("30,25", "30,few"), NORTH, "row 2, column '01Jan2021', 'few'"),
        (wide("%d%b%Y"), {}, "2 rows are labelled 'ill'. The rows differ in 'region'"),
        (with_times("week", ["2021-W51", "2021-W52", "2021-W53", "2022-W01"]), {}, "row 4, column 'week', '2021-W53'"),
        (PLAIN, {"weeks": "iso"}, "not a year and a week"),
        (PLAIN, {"new": {"I": "ill"}, "population": 28}, "row 3, column 'ill', '30': more arrive in one step"),
        (with_times("week", [51, 52, 1, 2]), {}, "row 4, column 'week', '1': the numbers begin again"),
        (PLAIN, {"columns": {"I": "very-ill"}}, "has no column 'very-ill'"),
        (PLAIN, {"step": 7}, "needs a unit, as in 7d"),
        (PLAIN, {"step": "1 fortnight"}, "give a length of time such as 1d"),
        (PLAIN.replace("2021-01-02", "2201-01-02"), {}, "Is a time mistyped"),
        (PLAIN.replace(",25,", ",<5,"), {}, "list it in data.missing"),
        (PLAIN, {"columns": {"I": "ill - wel"}}, "'wel' is unknown. Did you mean 'well'"),
        (PLAIN, {"columns": {"I": "ill / well"}}, "row 2, column 'ill', '10': ill / well is inf"),
        (PLAIN, {"controls": {"prevention": "ill"}}, "divide: ill / 100"),
        (PLAIN, {"new": {"I": "ill"}, "cumulative": {"I": "well"}}, "cumulative.I: counts what data.new.I counts"),
        (PLAIN, U | {"join": [{"path": "late.csv"}]}, "Set data.start=2021-01-01"),
        (PLAIN, U | {"join": [{"path": "early.csv"}]}, "Set data.end=2020-12-30"),
        (PLAIN, U | {"join": [{"path": "b.csv"}]}, 'as in "data.join.0.where={code:NO}"'),
        (PLAIN, U | {"join": [{"path": "steps.csv"}]}, "join.0.time: cannot match its times"),
        (PLAIN, U | {"join": [{"path": "b.csv", "were": {}}]}, "join.0.were: 'were' is unknown. Did you mean 'where'"),
        (PLAIN, {"join": [{"path": "b.csv"}]}, "nothing is read from this table"),
    ],
)
def test_a_refusal_gives_the_way_out(content, options, message):
    write("b.csv", POLICY)
    write("late.csv", "date,u\n2021-01-01,0\n2021-01-02,0\n")
    write("early.csv", "date,u\n2020-12-28,0\n2020-12-29,0\n2020-12-30,0\n")
    write("steps.csv", "t,u\n1,0\n2,0\n")
    with pytest.raises(popctrl.PopctrlError, match=re.escape(message)):
        read(content, **options)
