"""`popctrl new` writes a plugin that works."""

import subprocess
import sys
from pathlib import Path

import pytest
from support import QUICK, suggested, summary, write


@pytest.mark.parametrize("name", ["torch", "models/my-Flu_2"])
def test_a_new_plugin_runs(cli, name):
    cli("", *suggested(cli("new", name).out)[1], *QUICK.split(), "hydra.run.dir=run")
    assert summary("run")["state_names"] == ["unaware", "spreading", "bored"]


@pytest.mark.slow
def test_a_new_plugin_passes_its_own_tests_and_fails_them_when_it_is_broken(cli):
    def tested():
        return subprocess.run([sys.executable, "-m", "pytest", "flu"], capture_output=True, text=True).stdout

    cli("new flu")
    assert "3 passed" in tested()
    model = Path("flu/dynamics/flu_model.py")
    write(model, model.read_text().replace("bored + tired", "bored"))
    assert "3 failed" in tested()


def test_a_new_plugin_overwrites_nothing_and_needs_a_usable_name(cli):
    write("taken/notes.txt", "mine")
    for words, message in [
        (["taken"], "never overwritten"),
        (["taken/notes.txt"], "cannot name a model"),
        (["2 fast"], "Begin with a letter"),
        (["null"], "read as a value"),
        ([], "takes one name"),
    ]:
        assert message in cli("new", *words, fails=True).err
    assert [str(path) for path in Path().rglob("*")] == ["taken", str(Path("taken/notes.txt"))]
