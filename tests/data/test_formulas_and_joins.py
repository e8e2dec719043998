"""Series that are computed from several columns, or from several tables."""

import pytest
from sample_tables import DAYS, NAN, PLAIN, POLICY, lines, read, same
from support import close, write

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]


def test_formulas_of_columns():
    table = "t,total,deaths,total_deaths,stop (%)\n1,50,5,999,10\n2,70,,999,20\n3,90,9,999,30\n"
    records = read(
        table, {"I": "total - deaths", "R": ["deaths", "2 * Deaths"]}, controls={"prevention": "`stop (%)`/100"}
    )
    same(read(table, {"I": "total-deaths"}).values[:, 1], [45, NAN, 81])
    same(records.values[:, 1:], [[45, 15], [NAN, NAN], [81, 27]])
    close(records.controls[:, 0], [0.1, 0.2, 0.3], 1e-15)


@pytest.mark.parametrize(
    "options",
    [
        {"controls": {"prevention": "index / 10"}, "join": [{"path": "b.csv", "where": {"code": False}}]},
        {"controls": {"prevention": "NO / 10"}, "join": {"path": "b.csv"}},
        {"join": [{"path": "b.csv", "where": {"code": "NO"}, "controls": {"prevention": "x / 10"}}]},
    ],
)
def test_a_second_table_is_joined_by_time(options):
    write("b.csv", POLICY)
    close(read(PLAIN, **options).controls[:, 0], [0.1, 0.2, 0.3, 0.4], 1e-15)


def test_a_formula_may_span_tables_and_a_list_of_changes_holds():
    write("deaths.csv", lines(["day", "dead"], [DAYS[3], 4], [DAYS[1], 2], [DAYS[0], 1]))
    write("changes.csv", "from,u\n2020-11-01,0.5\n2021-01-01,0.2\n")
    joins = [{"path": "deaths.csv"}, {"path": "changes.csv"}]
    records = read(PLAIN, {"I": "ill - dead"}, controls={"prevention": "u"}, join=joins)
    same(records.values[:, 1], [9, 28, NAN, 16])
    close(records.controls[:, 0], [0.5, 0.5, 0.2, 0.2], 0)
