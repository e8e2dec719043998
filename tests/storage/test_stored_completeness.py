"""A folder that holds a learnt completeness keeps opening."""

import shutil

from support import ROOT, summary


def test_it_opens_and_keeps_the_completeness(cli):
    shutil.copytree(ROOT / "tests" / "format_1_completeness", "stored")
    before = summary("stored/fit")["completeness"]
    assert "beta" in cli("report stored/fit").out
    assert summary("stored/fit")["completeness"] == before
    assert [round(share, 2) for share in before["new I"]["shares"]] == [0.51, 0.9]
