"""`popctrl reproduce`."""

from pathlib import Path

from support import rows


def test_reproduce(cli):
    assert "1 of 3 claims hold" in cli("reproduce paper --only hospital").out
    assert [row["holds"] for row in rows("paper/claims.csv")] == ["yes", "no", "no"]
    assert Path("paper/figures/hospital.png").exists()
