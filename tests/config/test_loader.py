"""The jobs of a sweep share the merging of their files, and still get the configs that Hydra would compose."""

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from support import write

from popctrl.config.catalog import Catalog
from popctrl.config.hydra.invocation import Invocation, unresolved
from popctrl.config.hydra.loader import Loader

JOBS = [
    "seed=1 cost.c3=5",
    "seed=2",  # the value of the job before it must not stay
    "~cost.c3 limits.ceiling={I:0.2} +dynamics.extra=[1,2] figures=false horizon=${seed}",
    "cost.c3=7 experiment=hospital seed=3 dynamics.beta=0.2",
    "experiment=hospital policy={_target_:popctrl.Idle} seed=4 seed=5",
    "dynamics=rps disturbance=uniform disturbance.gamma=0.2",
]


def sweep_of(*words):
    loader = Loader(Invocation("run", words, (), Catalog.discover()))
    return loader, loader.load_configuration("popctrl", list(words), RunMode.MULTIRUN)


def test_each_job_has_hydras_own_config_and_each_choice_is_merged_once(monkeypatch):
    loader, master = sweep_of("hydra.job.name=mine", "hydra.sweep.dir=s")
    expected = [unresolved(ConfigLoaderImpl.load_sweep_config(loader, master, line.split())) for line in JOBS]
    merges, merge = [], Loader._compose_config_from_defaults_list
    monkeypatch.setattr(
        Loader, "_compose_config_from_defaults_list", lambda *a, **k: merges.append(1) or merge(*a, **k)
    )
    found = [unresolved(loader._compose_job(master, line.split())) for line in JOBS]
    assert repr(found) == repr(expected)  # the order of the keys is part of a job's fingerprint
    assert len(merges) == 3
    with pytest.raises(ConfigCompositionException, match="already at 'seed'"):
        loader.check_jobs(master, [["seed=1"], ["+seed=1"]])


def test_a_group_on_hydras_search_path_is_no_value(empty_folder, tmp_path):
    write("more/cost/nested/steep.yaml", "c3: 99")
    loader, master = sweep_of(f"hydra.searchpath=[file://{tmp_path}/more]")
    assert loader._compose_job(master, ["+cost/nested=steep"]).cost.nested.c3 == 99


def test_a_preset_whose_folder_was_not_named_is_pointed_to_the_flag(cli):
    said = cli("experiment=study", fails=True).err
    assert "FOLDER/experiment/study.yaml, add --config-dir FOLDER." in " ".join(said.split())
    assert "--config-dir" not in cli("-m hydra/launcher=unheard_of", fails=True).err
