import gc
import sys
from collections import OrderedDict
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings
from omegaconf import _utils, base, grammar_parser
from PIL import Image

from popctrl.cli.main import main
from popctrl.core.progress import STAGES, Stage
from popctrl.core.progress_display import in_words

torch.set_num_threads(1)
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

_utils.parse = base.parse = cache(grammar_parser.parse)  # hundreds of configs have the same few interpolations


def pytest_addoption(parser):
    parser.addoption("--redraw", action="store_true", help="copy the figures that the manual's commands draw into docs")


def pytest_collection_finish():
    """Spare the garbage collector its frequent walks through torch's objects and the collected tests."""
    gc.freeze()
    gc.set_threshold(100_000)


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def blank_figures(monkeypatch):
    """Figures are still put together, but are saved as one pixel. Laying out and painting them takes far longer."""
    canvas = SimpleNamespace(print_png=lambda file, **options: Image.new("RGBA", (1, 1)).save(file, "png"))
    monkeypatch.setattr("popctrl.reporting.figures.plotting.FigureCanvasAgg", lambda figure: canvas)


@pytest.fixture
def stages_reached(monkeypatch):
    """The words of every line of progress that could be printed, at whichever moment its time came."""
    reached, advance = [], Stage.advance

    def record(stage, *status):
        advance(stage, *status)
        reached.append(in_words(STAGES.get() or []))

    monkeypatch.setattr(Stage, "advance", record)
    return reached


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `popctrl` in this process, in an empty folder. Words are split at spaces."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("popctrl.core.progress_display._FIRST_PAUSE", 1e4)  # a busy machine must not change the output

    def run(line, *more, fails=False):
        capsys.readouterr()
        outcome = Outcome(main([*line.split(), *map(str, more)]), *capsys.readouterr())
        assert bool(outcome.code) == fails, outcome.out + outcome.err
        return outcome

    yield run
    for name, module in list(sys.modules.items()):
        if str(tmp_path) in str(getattr(module, "__dict__", {}).get("__file__")):
            del sys.modules[name]


@pytest.fixture
def nothing_compiled(monkeypatch):
    """The test finds no code in the compiler's caches, and leaves none."""
    for name in ("_kernels", "_prepared"):
        monkeypatch.setattr(f"popctrl.native.compiler.{name}", OrderedDict())
