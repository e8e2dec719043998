"""A folder that the release filled from Python is still accepted by the same program, and by no other."""

import json
import re
import shutil
import warnings

import pytest
import torch
from later_release_programs import later_components
from release_programs import components, steered
from support import ROOT, close

import popctrl
from popctrl.experiments.description import _RENAMED_CLASSES, agree, described

STORED = ROOT / "tests" / "format_1_python"
PROGRAMS = {"format_1_python": components, "format_1_descriptions": later_components}


def copied(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / name)


def test_a_finished_folder_is_read_and_not_run_again(tmp_path):
    with pytest.warns(popctrl.PopctrlWarning, match="nothing was run"):
        run = steered().run(copied("finished", tmp_path))
    assert run.summary == popctrl.load_run(STORED / "finished").summary


def test_a_stopped_folder_goes_on_from_its_checkpoint_to_the_release_s_numbers(tmp_path):
    experiment, before = steered(), popctrl.load_run(STORED / "stopped").trajectories["steered"]
    estimator, updates = experiment.policies["steered"].estimator, []
    with pytest.MonkeyPatch.context() as patch:
        update = type(estimator).update
        patch.setattr(type(estimator), "update", lambda *given: (updates.append(1), update(*given)))
        whole = experiment.run(copied("stopped", tmp_path)).trajectories["steered"]
    assert (before.steps, len(updates)) == (6, 4) and whole.controls[:, :6].equal(before.controls)
    for part in ("states", "controls", "costs"):
        close(getattr(whole, part), getattr(popctrl.load_run(STORED / "finished").trajectories["steered"], part), 1e-9)


def test_the_estimator_writes_the_keys_of_the_release_s_checkpoint():
    def keys(value):
        if isinstance(value, dict):
            return {key for name, item in value.items() for key in (name, *keys(item))}
        return set().union(*map(keys, value)) if isinstance(value, list | tuple) else set()

    stored = keys(torch.load(STORED / "stopped" / "checkpoint.pt", weights_only=True))
    policy = steered().policies["steered"]
    policy.reset(torch.tensor([[0.9, 0.1, 0]], dtype=torch.float64))
    written, stored = (
        {key for key in each if str(key).startswith("estimator.")} for each in (policy.state_dict(), stored)
    )
    assert written == stored and "estimator._inbox.values" in written


@pytest.mark.parametrize("name", ["finished", "stopped"])
@pytest.mark.parametrize("change", [{"unknown": 0.4}, {"drift": ["theta"]}, {"running": "10 * I^2"}], ids=str)
def test_another_program_is_refused(name, change, tmp_path):
    with pytest.raises(popctrl.PopctrlError, match="another"):
        steered(**change).run(copied(name, tmp_path))


def equations(growth="k * x", **changes):
    given = {"derivatives": {"x": "growth - u"}, "definitions": {"growth": growth}, "on_simplex": False}
    return popctrl.Equations({"x": 1}, {"u": [0, 1]}, parameters={"k": 0.1}, **given | changes)


def flows(**changes):
    flow = {"from": "S", "to": "I", "rate": "b", "contact": "I", "reduced_by": "u"} | changes
    return popctrl.Compartmental(["S", "I"], {"u": [0, 1], "v": [0, 1]}, [flow], {"b": 0.5}, [0.9, 0.1])


OTHER_BELIEFS = {
    "derivatives": (equations, lambda: equations(derivatives={"x": "growth - 2 * u"})),
    "definitions": (equations, lambda: equations(growth="k * x^2")),
    "method": (equations, lambda: equations(method="rk4")),
    "next": (equations, lambda: equations(derivatives=None, next={"x": "growth - u"})),
    "noise": (equations, lambda: popctrl.with_noise(equations(), {"k": "k * uniform"})),
    "inputs": (popctrl.SIR, lambda: popctrl.with_inputs(popctrl.SIR(), {"beta": 0.25})),
    "rate": (flows, lambda: flows(rate="b / 2")),
    "contact": (flows, lambda: flows(contact="S")),
    "reduced_by": (flows, lambda: flows(reduced_by="v")),
}


@pytest.mark.parametrize("change", OTHER_BELIEFS)
def test_a_policy_with_another_model_is_another_program(change, tmp_path):
    """The stored steps still follow from the scenario's model, so only the description can tell."""
    true, other = OTHER_BELIEFS[change]

    def run(believed):
        scenario = popctrl.Scenario(plant := true(), popctrl.TrackingCost(plant), 2)
        policy = popctrl.GPCSimplex(believed(), 2)
        popctrl.Experiment(scenario, {"gpc": policy}, [], figures=False, tensorboard=False).run(tmp_path)

    with warnings.catch_warnings(action="ignore", category=popctrl.PopctrlWarning):
        run(true)
        run(true)
        with pytest.raises(popctrl.PopctrlError, match="another"):
            run(other)


@pytest.fixture(scope="module", params=PROGRAMS)
def pairs(request):
    """A release's description of each kind of component, and today's."""
    stored = (ROOT / "tests" / request.param / "descriptions.jsonl").read_text().splitlines()
    with warnings.catch_warnings(action="ignore", category=popctrl.PopctrlWarning):
        objects, shared = PROGRAMS[request.param]()
    seen = {id(value): name for name, value in shared.items()}
    return list(zip(map(json.loads, stored), (described(value, seen, "it") for value in objects), strict=True))


def differences(then, now, path=""):
    """The innermost places at which two descriptions disagree."""
    if agree(then, now):
        return []
    inner = []
    if isinstance(then, dict) and isinstance(now, dict):
        inner = [place for key in then if key in now for place in differences(then[key], now[key], f"{path}.{key}")]
    if isinstance(then, list) and isinstance(now, list):
        inner = [place for pair in zip(then, now, strict=False) for place in differences(*pair, path)]
    return inner or [f"{path}: {then} is now {now}"]


def test_every_class_that_the_release_described_is_recognised(pairs):
    assert [place for then, now in pairs for place in differences(then, now)] == []


def test_every_alias_names_a_class_that_exists():
    """Some were written only for a policy that had played, or that held a result, and are in no stored description."""
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "popctrl").rglob("*.py"))
    assert set(_RENAMED_CLASSES.values()) <= {f"popctrl.{name}" for name in re.findall(r"^class (\w+)", source, re.M)}


def altered(value):
    """Each public attribute in a description, with a copy of the description in which that one differs."""
    if isinstance(value, list):
        for k, item in enumerate(value):
            yield from ((name, [*value[:k], other, *value[k + 1 :]]) for name, other in altered(item))
    elif isinstance(value, dict):
        for key in [key for key in value if not key.startswith("_")]:
            yield key, value | {key: "something else"}
            yield from ((f"{key}.{name}", value | {key: other}) for name, other in altered(value[key]))


def test_every_setting_that_the_release_described_is_still_compared(pairs):
    """An attribute that is renamed without an alias would let a folder be taken for another experiment's."""
    assert {name for then, now in pairs for name, other in altered(then) if agree(other, now)} == set()
