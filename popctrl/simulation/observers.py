"""The observers of a run: a user's is called after each step, and popctrl's own after each block of steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from popctrl.simulation.trajectory import Trajectory

Observer = Callable[[Trajectory], None]
Diagnostics = Callable[[Sequence[int]], Sequence[Mapping[str, float]]]


@dataclass(frozen=True)
class NewSteps:
    """The `steps` that have been taken since the observers' last call, which count from 1.

    `diagnostics` returns those of the policy after each of some of these steps.
    """

    steps: range
    diagnostics: Diagnostics


class BlockObserver:
    """An observer that edits nothing, and is content to be called a few times a second."""

    def after_steps(self, so_far: Trajectory, new: NewSteps) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class BetweenBlocks(BlockObserver):
    """Makes a `BlockObserver` of an observer that needs only the trajectory so far."""

    observer: Observer

    def after_steps(self, so_far: Trajectory, new: NewSteps) -> None:
        self.observer(so_far)


def notify(observers: Sequence[Observer | BlockObserver], so_far: Trajectory, new: NewSteps) -> None:
    for observer in observers:
        if isinstance(observer, BlockObserver):
            observer.after_steps(so_far, new)
        else:
            observer(so_far)
