"""Commands that popctrl prints can be pasted into a shell."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from popctrl.core.shell import as_called, pasteable


def test_printed_commands_suit_every_shell():
    words = ["popctrl", "resume", "my runs/a (1)", "--config-dir", "conf", "a=[1,2]"]
    assert pasteable(words) == 'popctrl resume "my runs/a (1)" --config-dir conf "a=[1,2]"'
    if os.name == "posix":
        awkward = [*words, "${x}", "it's", 'a"b', "a\\b", "`x`", "!x", "", "*", "~"]
        printed = subprocess.run(f"printf '%s\\n' {pasteable(awkward)}", shell=True, capture_output=True, text=True)
        assert printed.stdout.splitlines() == awkward


def test_printed_commands_on_windows(monkeypatch):
    monkeypatch.setattr("popctrl.core.shell.os", SimpleNamespace(name="nt"))
    assert pasteable(["C:\\my runs\\", "a=${b}", "x&y"]) == '"C:\\my runs\\\\" "a=${b}" "x&y"'


def test_a_program_goes_by_its_path_if_the_environment_is_not_active(monkeypatch):
    scripts = Path(sys.executable).parent
    monkeypatch.chdir(scripts.parent)
    monkeypatch.setenv("PATH", "")
    assert Path(as_called("popctrl")).with_suffix("") == Path(scripts.name, "popctrl")
    monkeypatch.setenv("PATH", str(scripts))
    assert as_called("popctrl") == "popctrl"
