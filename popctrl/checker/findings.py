"""The outcome of a check, and what the checks of models, costs and policies share."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from popctrl.core.errors import PopctrlError
from popctrl.probes.components import POINTS
from popctrl.probes.function import FunctionProbe

Check = Callable[[], str | None]  # raises if it fails, and may return the text to print in the place of "ok"


@dataclass(frozen=True)
class Finding:
    """The outcome of one check, with the text that `popctrl check` prints beside its name."""

    name: str
    passed: bool
    text: str


def findings(checks: Iterable[Check], prefix: str = "", inputs: str = "") -> Iterator[Finding]:
    """Make each check. `inputs` is said beside an error that the plugin raises."""
    for check in checks:
        try:
            passed, text = True, check() or "ok"
        except PopctrlError as error:
            passed, text = False, f"{str(error).removesuffix('.')}."
        except (Exception, SystemExit) as error:  # whatever the plugin raises is the finding
            passed, text = False, f"it raises {type(error).__name__}: {error}{inputs}."
        yield Finding(prefix + check.__name__, passed, text)


def require_passed(subject: object, found: Iterable[Finding]) -> None:
    failures = [f"{each.name}: {each.text}" for each in found if not each.passed]
    if failures:
        raise PopctrlError("\n".join([f"{type(subject).__name__} fails {len(failures)} check(s).", *failures]))


def try_batches(probe: FunctionProbe) -> None:
    for shape in ((POINTS,), (4, POINTS // 4), (2, 3, POINTS // 6)):
        probe.batching(shape)
