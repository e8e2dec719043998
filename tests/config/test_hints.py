"""A mistake in a preset or an override is answered with a remedy, and the remedy works."""

import re
import shlex

import pytest
from support import QUICK, write

import popctrl
from popctrl.config.catalog import describe

PRESETS = {
    "no_cost": "cost: {running: I}",
    "no_shocks": "disturbance: {probability: 0.5}",
    "shocked": "defaults: [override /disturbance: bernoulli]\ndisturbance: {probability: 0.5, gamma: 0.1, w: {I: 1}}",
    "merged": "defaults: [shocked, _self_]\ndisturbance: {w: {R: 1}}",
    "mended": "defaults: [shocked, _self_]\ndisturbance: {w: {R: 1, I: 0}}",
    "too_much": "defaults: [override /disturbance: bernoulli]\ndisturbance: {w: {I: 1, R: 1}}",
    "unquoted": "cost:\n  running: - I",
    "letter": "T: 100",
}


@pytest.fixture
def refusal(cli):
    for name, text in PRESETS.items():
        write(f"idea/experiment/{name}.yaml", f"# @package _global_\n{text}\n")
    return lambda line: " ".join(cli(f"{QUICK} {line}", fails=True).err.split())


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("policy.lr=3", "write optimizer.lr. Choose from"),
        ("policy.step_size=3", "write optimizer.lr. Choose from"),
        ("baselines=[{gpc_simplex:{lr:3}}]", "write optimizer.lr in this entry"),
        ("baselines=[{gpc_simplex:{optimiser.lr:3}}]", "write optimizer.lr, with that spelling"),
        ("lr=3", "Did you mean 'optimizer.lr'?"),
        ("T=100", "Did you mean 'horizon'?"),
        ("cost.running=I", "The option formula has it: add cost=formula."),
        ("experiment=merged", "To use idea/experiment/merged.yaml, add --config-dir idea. Choose from"),
        ("--config-dir idea/experiment experiment=merged", "names the folder experiment itself"),
        ("--config-dir idea experiment=absent", "No folder of --config-dir has the file experiment/absent.yaml."),
        ("--config-dir idea experiment=letter", "Did you mean 'horizon'?"),
        ("--config-dir idea experiment=no_cost", "add `- override /cost: formula` under the preset's `defaults`."),
        ("--config-dir idea experiment=no_shocks", "add `- override /disturbance: bernoulli` under"),
        ("--config-dir idea experiment=merged", "earlier mapping, which also has I. Give every entry, as in `I: 0`."),
        ("--config-dir idea experiment=shocked disturbance.w.R=1", "earlier mapping, which also has I."),
        ("--config-dir idea experiment=unquoted", "A formula needs quotes"),
    ],
)
def test_the_error_names_the_remedy(line, remedy, refusal):
    assert remedy in refusal(line)


def test_only_a_mapping_that_was_merged_is_called_so(refusal):
    for line in ("experiment=too_much", "experiment=shocked disturbance.w={I:1,R:1}"):
        said = refusal(f"--config-dir idea {line}")
        assert "sums to 2" in said and "earlier mapping" not in said
    assert popctrl.compose(["experiment=mended"], ["idea"]).scenario.inflow[0].amax(0).tolist() == [0, 0, 0.1]


def test_the_settings_that_a_preset_gives_a_replaced_option_are_removed_as_the_error_says(refusal):
    words = ["experiment=shocked", "disturbance=uniform"]
    with pytest.raises(popctrl.PopctrlError, match="The preset sets it") as error:
        popctrl.compose(words, ["idea"])
    removals = shlex.split(re.search(r"Add (.*?)\. Choose", str(error.value))[1])
    assert removals == ["~disturbance.probability", "~disturbance.w"]
    assert popctrl.compose([*words, *removals], ["idea"]).scenario.gamma.min() == 0.1


def test_the_path_of_a_file_that_was_copied_is_not_its_description(tmp_path):
    copy = tmp_path / "copy.yaml"
    copy.write_text("# @package _global_\n# game/experiment/snowdrift.yaml\n# Like snowdrift.yaml\n")
    assert describe(copy) == "Like snowdrift.yaml"
