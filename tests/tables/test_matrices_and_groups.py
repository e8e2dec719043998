"""Tables that have no time: matrices, and the sizes of groups."""

import pytest
from support import close, write

import popctrl
from popctrl.tables.groups import load_group_sizes
from popctrl.tables.matrices import load_matrix

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


@pytest.mark.parametrize(
    "content",
    [
        "0.9,0.25\n0.1,0.75",
        "0,9;0,25\n0,1;0,75",
        "0.9 0.25\n0.1 0.75",
        ",a,b\na,0.9,0.25\nb,0.1,0.75",
        ",0,1\n0,0.9,0.25\n1,0.1,0.75",
    ],
)
def test_matrices(content, tmp_path):
    close(load_matrix("A", write(tmp_path / "a.csv", content)), [[0.9, 0.25], [0.1, 0.75]], 0)


def test_an_empty_corner_is_no_sign_of_labels(tmp_path):
    with pytest.raises(popctrl.PopctrlError, match="row 1, column 1"):
        load_matrix("A", write(tmp_path / "a.csv", ",2,3\n4,5,6\n7,8,9"))


@pytest.mark.parametrize(
    "content",
    ["age,n\n0,10\n1,20\n2,30\n3+,40", "n,age,note\n10,0,ok\n20,1,ok\n30,2,ok\n40,3+,ok", "3+,40\n2,30\n1,20\n0,10"],
)
def test_sizes_are_binned_by_age(content, tmp_path):
    labels, sizes = load_group_sizes(write(tmp_path / "a.csv", content), 2, 2)
    assert (labels, sizes.tolist()) == (["0-1", "2+"], [30, 70])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("age,n\n0,n/a\n1,20\n2,30\n3+,40", "row 2, column 2"),
        ("age,n\n0,10\n1,20\n2,30\n3+,n/a", "row 5, column 2"),
        ("age,n\n0,10\n2,30\n3+,40", "Is a row missing"),
        ("age,n\n0,\n1,\n2,\n3+,", "0 columns of sizes"),
        ("age,men,women\n0,10,11\n1,20,21\n2,30,31", "2 columns of sizes"),
    ],
)
def test_no_group_is_dropped_silently(content, message, tmp_path):
    with pytest.raises(popctrl.PopctrlError, match=message):
        load_group_sizes(write(tmp_path / "a.csv", content), 2, 2)
