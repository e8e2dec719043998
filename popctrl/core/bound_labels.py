"""The labels by which results name a ceiling or a floor, and the words in which messages speak of one.

A ceiling's label is the name of the quantity that it bounds, as stored results have it. A floor's is `floor.<name>`.
"""

from typing import Literal, NamedTuple

_FLOOR = "floor."


class Bounded(NamedTuple):
    """A state, a group of states or an observable, and the side from which it is bounded."""

    kind: Literal["ceiling", "floor"]
    name: str

    @classmethod
    def of(cls, label: str) -> "Bounded":
        return cls("floor", label.removeprefix(_FLOOR)) if label.startswith(_FLOOR) else cls("ceiling", label)

    @property
    def label(self) -> str:
        return self.key if self.kind == "floor" else self.name

    @property
    def key(self) -> str:
        """The key within `limits`, such as `ceiling.I`."""
        return f"{self.kind}.{self.name}"

    @property
    def sign(self) -> Literal[1, -1]:
        return -1 if self.kind == "floor" else 1

    @property
    def breach(self) -> str:
        """What a run did that broke the bound, such as "fell below the floor on N"."""
        return f"{'fell below' if self.kind == 'floor' else 'rose above'} {self}"

    def __str__(self) -> str:
        return f"the {self.kind} on {self.name}"
