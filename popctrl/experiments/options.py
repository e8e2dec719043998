"""The settings of a job that change none of its numbers."""

from dataclasses import dataclass

from popctrl.core import validate


@dataclass(frozen=True)
class Options:
    figures: bool = True
    moving_average: int = 1
    tensorboard: bool = True
    checkpoint_seconds: float = 10
    threads: int = 1

    def __post_init__(self) -> None:
        validate.flag("figures", self.figures)
        validate.integer("moving_average", self.moving_average)
        validate.flag("tensorboard", self.tensorboard)
        validate.number("checkpoint_seconds", self.checkpoint_seconds, 0)
        validate.integer("threads", self.threads, 1, 1024)
