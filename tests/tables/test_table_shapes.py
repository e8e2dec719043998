"""Long tables, tables with dates as columns, containers, and row filters."""

import gzip
import re
import shlex

import pandas as pd
import pytest
from sample_tables import DAYS, ILL, LONG, NAN, NORTH, PLAIN, WELL, lines, read, same, wide, with_times
from support import close, write

import popctrl

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]

SHAPES = {
    "long": (LONG, NORTH | {"pivot": {"names": "kind", "values": "n"}}),
    "long, in mixed case": (LONG.replace("ill,25", "Ill,25"), NORTH | {"pivot": {"names": "kind", "values": "n"}}),
    **{f"dates as columns, {form}": (wide(form), NORTH) for form in ("%d%b%Y", "%m/%d/%y", "%Y%m%d", "%Y-%m-%d")},
    "serial dates as columns": (lines(["kind", *range(44195, 44199)], ["ill", *ILL], ["well", *WELL]), {}),
    "a title over dates as columns": ("Cases\n" + wide("%d%b%Y"), NORTH),
    "serial dates": (with_times("date", range(44195, 44199)), {}),
    "serial dates under another name": (with_times("Report date", range(44195, 44199)), {}),
    "01Jan2021": (with_times("when", [f"{day:%d%b%Y}" for day in DAYS]), {}),
    "year, month and day": (with_times("year,month,day", [f"{day:%Y,%m,%d}" for day in DAYS]), {}),
}


def is_plain(records):
    close(records.values[:, 1:], list(zip(ILL, WELL, strict=True)), 0)
    return records.times == tuple(map(str, DAYS)) and records.step == "1d"


@pytest.mark.parametrize(("content", "options"), SHAPES.values(), ids=SHAPES)
def test_shapes_give_the_plain_table(content, options):
    assert is_plain(read(content, {"I": "ill", "R": "well"}, **options))


@pytest.mark.parametrize("kind", ["gzip", "parquet", "frame", "indexed frame", "arrow"])
def test_containers_give_the_plain_table(kind, tmp_path):
    import pyarrow

    frame = pd.read_csv(write("plain.csv", PLAIN), parse_dates=["date"]).astype({"well": float})
    (tmp_path / "a.gz").write_bytes(gzip.compress(PLAIN.encode("utf-16")))
    frame.set_index("date").to_parquet("a.parquet")
    sources = {"gzip": tmp_path / "a.gz", "parquet": tmp_path / "a.parquet", "frame": frame}
    sources |= {"indexed frame": frame.set_index("date"), "arrow": pyarrow.Table.from_pandas(frame)}
    assert is_plain(read(sources[kind], {"I": "ill", "R": "well"}))


def test_a_frames_gaps_and_decimals_stay_what_they_are():
    frame = pd.DataFrame({"ill": pd.array([1.234, None, 2.5], "Float64"), "tags": [[1], [2], [3]]})
    same(read(frame, unit="counts").values[:, 1], [1.234, NAN, 2.5])


@pytest.mark.parametrize("content", [gzip.compress(PLAIN.encode())[:-12], b"PAR1\0\0broken"], ids=["gzip", "parquet"])
def test_a_damaged_container_is_named(content, tmp_path):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(popctrl.PopctrlError, match="damaged gzip|not a readable Parquet"):
        read(tmp_path / "a")


def test_an_absent_row_is_a_zero_in_a_sample_and_else_missing():
    table, pivot = "t,v,n\n1,a,5\n1,b,1\n2,a,6\n2,c,1\n3,b,2\n", {"names": "v", "values": "n"}
    variants = popctrl.Selection(["a", "b"])
    close(popctrl.read_records(variants, write("v.csv", table), pivot=pivot).values, [[5, 1], [6, 0], [0, 2]], 0)
    same(read(table, {"I": "b"}, pivot=pivot).values[:, 1], [1, NAN, 2])
    close(read(table, {"I": "b"}, pivot=pivot | {"absent": "zero"}).values[:, 1], [1, 0, 2], 0)


def test_the_offered_filter_can_be_pasted(cli):
    rows = ([day, name, n] for day, n in zip(DAYS, ILL, strict=True) for name in ('"Korea, South"', "b"))
    write("a.csv", lines(["date", "Country (name)", "ill"], *rows))
    command = "fit data.path=a.csv data.population=1000 data.columns={I:ill} fit.parameters=[beta] figures=false"
    offered = re.search(r"as in (.*), or give", cli(command, fails=True).err)[1]
    assert "4 of 8 rows, where Country (name) is Korea, South" in cli(command, *shlex.split(offered)).out
