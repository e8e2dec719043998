"""`popctrl reproduce`."""

from pathlib import Path

from support import rows


def test_reproduce(cli):
    assert "1 of 3 claims hold" in cli("reproduce paper --only hospital figure_format=svg").out
    assert [row["holds"] for row in rows("paper/claims.csv")] == ["yes", "no", "no"]
    assert Path("paper/figures/hospital.png").exists() and Path("paper/figures/hospital.svg").exists()
    assert r"(to 10\%)" in Path("paper/claims.tex").read_text("utf-8")
