"""The steps that a policy keeps for its replays."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn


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
        storage, end = self.storage, self.end
        if end == storage.shape[-2]:
            end = len(self)
            storage = self.storage = nn.functional.pad(self.forward(), (0, 0, 0, 8 + end // 4))
        storage.select(-2, end).copy_(vector)
        vars(self)["end"] = end + 1  # a module's own __setattr__ takes longer than all the rest

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}end"] = torch.tensor(self.end)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.end = int(state_dict.pop(f"{prefix}end", self.end))
        super()._load_from_state_dict(state_dict, prefix, *args)
