"""A private name that torch renames costs speed, and not the package."""

import ast
import json
import re
import subprocess
import sys

import pytest
from support import ROOT, close

import popctrl

HIDE = """
import importlib, json, pkgutil, sys, warnings
import torch

hidden = [
    (torch._C, "DisableTorchFunction"),
    (torch._C, "_has_storage"),
    (torch._C._functorch, "peek_interpreter_stack"),
    (torch.utils._python_dispatch, "TorchDispatchMode"),
    (torch.nn.modules.module, "_global_forward_hooks"),
    (sys.modules["torch.optim.optimizer"], "_global_optimizer_pre_hooks"),
]
kept = [vars(module).pop(name) for module, name in hidden]
import popctrl.core.torch_internals, popctrl.policies.gpc.simplex, popctrl.policies.mpc.planner
# Torch itself needs them from here on, as it would have them under their new names.
for (module, name), value in zip(hidden, kept):
    setattr(module, name, value)
"""
RUNS = """
import popctrl

sir = popctrl.with_inputs(popctrl.SIR(), {"beta": "beta + time / 100"})
large = popctrl.SimplexLDS("random", "random", size=32)
epidemic = popctrl.Scenario(sir, popctrl.InfectionCost(sir), 8, population=1000)
linear = popctrl.Scenario(large, popctrl.TrackingCost(large), 8)
totals = [popctrl.simulate(s, popctrl.GPCSimplex(s.dynamics, 8)).total_cost for s in (epidemic, linear)]
"""


def test_runs_give_the_same_numbers_and_a_note_when_the_names_are_gone():
    report = "print(json.dumps([totals, popctrl.core.torch_internals.MISSING]))"
    done = subprocess.run([sys.executable, "-c", HIDE + RUNS + report], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    totals, missing = json.loads(done.stdout)
    assert len(missing) == 6
    for model in ("SIR", "SimplexLDS"):
        assert f"PopctrlWarning: {model} is rolled out by the slower plain loop" in done.stderr
    assert "lacks torch." in done.stderr
    here = {}
    exec(RUNS, here)
    close(totals, here["totals"], 1e-12)


@pytest.mark.parametrize("name", ["storage_id", "operator_schema"])
def test_a_renamed_attribute_of_an_instance_gives_the_plain_loop(name, monkeypatch):
    class Fresh(popctrl.SIR):  # a class of its own has no compiled code yet
        pass

    monkeypatch.setattr(f"popctrl.native.tracer.{name}", lambda value: value._renamed)
    model = Fresh()
    problem = model, popctrl.Scenario(model, popctrl.InfectionCost(model), 1).initial_state
    controls = model.control_set.centre().expand(8, -1)
    with pytest.warns(popctrl.PopctrlWarning, match="slower plain loop"):
        assert popctrl.roll_out(*problem, controls).equal(popctrl.roll_out(*problem, controls, method="loop"))


def is_private(name):
    """Torch documents `_load_from_state_dict` as a method for subclasses to override."""
    return name.startswith("_") and not name.endswith("__") and name != "_load_from_state_dict"


def private_torch_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            paths = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names]
        else:
            paths = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
        for path in paths:
            if re.fullmatch(r"(torch|nn)(\.\w+)+", path) and any(map(is_private, path.split("."))):
                yield path


def test_only_one_file_names_anything_private_in_torch():
    example = "import torch._a\nfrom torch.b import _c\nfrom torch._d import e\ntorch._f.g\ntorch.__version__"
    assert set(private_torch_names(example)) == {"torch._a", "torch.b._c", "torch._d.e", "torch._f", "torch._f.g"}
    sources = {path: path.read_text(encoding="utf-8") for path in (ROOT / "popctrl").rglob("*.py")}
    found = [(name, path) for name, text in sources.items() if "torch" in text for path in private_torch_names(text)]
    assert found == []
