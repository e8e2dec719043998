"""The steps that a policy keeps for its replays."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

_SPARE_ROWS = 8


class History(nn.Module):
    """A growing list of vectors, or the last `limit` of them. Appending takes constant time on average."""

    storage: Float[Tensor, "*batch capacity size"]

    def __init__(self, like: Float[Tensor, "*batch size"], limit: int | None) -> None:
        super().__init__()
        self.limit = limit
        self.register_buffer("storage", like.new_zeros(*like.shape[:-1], 0, like.shape[-1]))
        self.end = 0

    def __len__(self) -> int:
        return min(self.end, self.limit or self.end)

    def forward(self) -> Float[Tensor, "*batch n size"]:
        return self.storage.narrow(-2, self.end - len(self), len(self))

    def padded(self) -> Float[Tensor, "*batch any size"]:
        """Return the vectors and any unused rows after them. That shape seldom changes, which suits compiled code."""
        return self.storage if len(self) == self.end else self.forward()

    def last(self) -> Float[Tensor, "*batch 1 size"]:
        return self.storage.narrow(-2, self.end - 1, 1)

    def append(self, vector: Float[Tensor, "*batch size"]) -> None:
        self._reserve(1)
        self.storage.select(-2, self.end).copy_(vector)
        vars(self)["end"] += 1  # a module's own __setattr__ takes longer than all the rest

    def with_room(self, count: int) -> Float[Tensor, "*batch any size"]:
        """Return the vectors and more than `count` unused rows. Once some of those are written, call `extend`."""
        self._reserve(count + 1)
        kept = len(self)
        return self.storage if kept == self.end else self.storage.narrow(-2, self.end - kept, kept + count + 1)

    def extend(self, count: int) -> None:
        """Take in the first `count` unused rows. Under a limit, a long block leaves no more storage than a step."""
        vars(self)["end"] += count
        if self.limit is not None and self.storage.shape[-2] > 2 * self.limit + _SPARE_ROWS:
            self._move(_SPARE_ROWS)

    def _reserve(self, count: int) -> None:
        if self.end + count > self.storage.shape[-2]:
            self._move(max(count, _SPARE_ROWS + len(self) // 4))

    def _move(self, unused: int) -> None:
        """Put the vectors into new storage, with so many unused rows."""
        self.storage = nn.functional.pad(self.forward(), (0, 0, 0, unused))
        vars(self)["end"] = len(self)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        # The unused rows are left out, as they may be those of the whole horizon. A view would store them too.
        destination.update({f"{prefix}storage": self.forward().clone(), f"{prefix}end": torch.tensor(len(self))})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.end = int(state_dict.pop(f"{prefix}end", self.end))
        super()._load_from_state_dict(state_dict, prefix, *args)
