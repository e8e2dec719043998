"""The steps that a policy keeps for its replays."""

import torch
from jaxtyping import Float
from torch import Tensor, nn


class History(nn.Module):
    """A growing list of vectors, or the last `limit` of them. Appending takes constant time on average."""

    storage: Float[Tensor, "*batch capacity size"]
    end: Tensor

    def __init__(self, like: Float[Tensor, "*batch size"], limit: int | None) -> None:
        super().__init__()
        self.limit = limit
        self.register_buffer("storage", like.new_zeros(*like.shape[:-1], 0, like.shape[-1]))
        self.register_buffer("end", torch.tensor(0))

    def forward(self) -> Float[Tensor, "*batch n size"]:
        end = int(self.end)
        return self.storage[..., max(0, end - (self.limit or end)) : end, :]

    def append(self, vector: Float[Tensor, "*batch size"]) -> None:
        end = int(self.end)
        if end == self.storage.shape[-2]:
            kept = self.forward()
            end = kept.shape[-2]
            self.storage = nn.functional.pad(kept, (0, 0, 0, 8 + end // 4))
        self.storage[..., end, :] = vector
        self.end.fill_(end + 1)
