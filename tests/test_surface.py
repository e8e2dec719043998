"""The promises: names that users rely on, and what importing costs them."""

import inspect
import subprocess
import sys

import pytest
from support import QUICK, ROOT

import popctrl
from popctrl.config.catalog import GROUPS, Catalog, describe
from popctrl.config.hydra.single_job import compose_config

CATALOG = Catalog()
FILLED_IN = {"dynamics", "horizon", "limits", "optimizer", "params", "min_strength", "max_strength"}
FILLED_IN |= {"observation", "estimator", "population"}
FROM_HINDSIGHT = {"scenario", "memory", "tau"}
# In a released YAML file these would reach the subclasses that users extend it for, which do not know them.
LEFT_OUT = {"scheduler", "by_group", "definitions"}
# A config holds the keys that the first release did not have only where they are set.
ADDED = "inputs={} limits.hold=2 limits.change={} limits.final={} limits.margin=0 limits.risk=0.1 population=9"
ADDED += " limits.levels={} limits.one_of=true limits.dwell=2 limits.floor={}"
ADDED += "".join(
    f" data.{key}=1"
    for key in ["new", "cumulative", "where", "pivot", "weeks", "until", "period", "step", "unit", "missing", "join"]
)
ADDED += " data.sum_over=1 data.absent=1 data.time_zone=1 data.gamma=1 observables={} hidden_inputs={} feedback=bandit"
ADDED += " noise={}"
ADDED += " alternatives={} forecasts={}"
ADDED += " data.as_of=1 data.known_on=1 data.triangle=true data.line_list=true"


def signature(function):
    def bare(parameter):
        named = callable(parameter.default) and parameter.default is not parameter.empty
        return parameter.replace(annotation=parameter.empty, default="..." if named else parameter.default)

    return str(inspect.Signature([bare(p) for p in inspect.signature(function).parameters.values()]))


def keys(node, prefix=""):
    for key, value in node.items():
        yield from keys(value, f"{prefix}{key}.") if value and type(value) is dict and not prefix else [prefix + key]


def surface():
    for name in popctrl.__all__:
        item = getattr(popctrl, name)
        yield name + ("" if isinstance(item, type) and issubclass(item, Exception) else signature(item))
    for group in GROUPS:
        for option in CATALOG.options(group):
            settings = [] if group == "experiment" else CATALOG.load(group, option)
            yield " ".join([f"{group}={option}", *(key for key in settings if key != group and key[0] != "_")])
    internal = (*GROUPS, "policy_name", "baseline_configs")
    yield from keys({key: value for key, value in compose_config(ADDED.split())[1].items() if key not in internal})


def test_the_public_surface_is_the_listed_one():
    """A line of surface.txt may gain an optional argument or key at its end, and never loses one."""
    assert list(surface()) == (ROOT / "tests" / "surface.txt").read_text().splitlines()


@pytest.mark.parametrize(
    ("group", "option"), [(g, name) for g in GROUPS if g != "experiment" for name in CATALOG.options(g)]
)
def test_config_keys_match_the_constructor(group, option):
    assert describe(CATALOG.options(group)[option])
    spec = CATALOG.load(group, option)
    if option not in ("observed", "recorded", "full"):  # two are built from the table, and the last builds nothing
        parameters = inspect.signature(getattr(popctrl, spec.pop("_target_").removeprefix("popctrl."))).parameters
        given = FILLED_IN | LEFT_OUT | (FROM_HINDSIGHT if group == "comparator" else set())
        assert set(parameters) - given <= set(spec) - {"_recursive_"} <= set(parameters)


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()


def test_verbs_that_do_not_compute_leave_torch_alone(cli):
    cli(f"-m {QUICK} seed=0,1 hydra.sweep.dir=sweep")
    lines = [["--help"], ["--version"], ["list"], ["--cfg", "job"], ["report", "sweep"]]
    assert "torch" not in modules_after(f"from popctrl.cli.main import main\nassert not any(map(main, {lines}))")


def test_the_library_needs_no_hydra_and_changes_no_global_state():
    modules = modules_after(
        "import torch\n"
        "state = lambda: (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist())\n"
        "before = state()\n"
        "from popctrl import *\n"
        "f = SIR()\n"
        "simulate(Scenario(f, InfectionCost(f), 9, disturbance=UniformDisturbance(f)), GPCSimplex(f, 9))\n"
        "assert state() == before"
    )
    assert not {"hydra", "omegaconf", "torch._dynamo"} & set(modules)
