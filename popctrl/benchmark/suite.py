"""The types of `suite.yaml`, and the choice of a part of the suite."""

from collections.abc import Sequence
from importlib.resources import files

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from popctrl.core.errors import SettingError, suggest


class Problem(Struct, forbid_unknown_fields=True):
    overrides: str
    random: bool = True
    quick: bool = False
    policies: list[str] = []


class Group(Struct, forbid_unknown_fields=True):
    policies: list[str]
    problems: dict[str, Problem]


class Suite(Struct, forbid_unknown_fields=True):
    """All of `suite.yaml`, whose comments describe the fields."""

    draws: int
    quick_draws: int
    shared_marks: dict[str, list[str]]
    groups: dict[str, Group]

    @property
    def names(self) -> list[str]:
        """The names of the problems."""
        return [name for group in self.groups.values() for name in group.problems]

    def part(self, only: Sequence[str], quick: bool) -> "Suite":
        """Return the problems that `only` names, or else all of them, or else the quick ones.

        A word of `only` is a problem's name, the first word of several names, or a group's title.
        """
        handles = {
            name: {name, name.split()[0], title} for title, group in self.groups.items() for name in group.problems
        }
        known = dict.fromkeys([*(name.split()[0] for name in handles), *self.groups])
        for word in only:
            if not any(word in each for each in handles.values()):
                raise SettingError("--only", f"the suite has no {word!r}. {suggest(word, known)}")

        def is_kept(name: str, problem: Problem) -> bool:
            return bool(handles[name] & set(only)) if only else problem.quick or not quick

        groups = {
            title: replace(group, problems={name: each for name, each in group.problems.items() if is_kept(name, each)})
            for title, group in self.groups.items()
        }
        return replace(self, groups=groups, draws=self.quick_draws if quick else self.draws)


def load_suite() -> Suite:
    return msgspec.yaml.decode((files("popctrl.benchmark") / "suite.yaml").read_bytes(), type=Suite)
