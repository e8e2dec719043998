"""A tensor that stands in for a float among a model's attributes, so that it can be recorded or differentiated."""

from typing import Any

from torch import Tensor, nn


class FloatLike(Tensor):
    """A tensor that `*=` and the like leave unchanged, as they leave a float. Every result of it is a plain tensor.

    >>> import torch
    >>> rate = halved = torch.tensor(0.5).as_subclass(FloatLike)
    >>> halved *= 0.5
    >>> float(rate), float(halved)
    (0.5, 0.25)
    """

    __torch_function__: Any = nn.Parameter.__torch_function__  # which turns the protocol off
    __iadd__: Any = Tensor.__add__
    __isub__: Any = Tensor.__sub__
    __imul__: Any = Tensor.__mul__
    __itruediv__: Any = Tensor.__truediv__
    __ifloordiv__: Any = Tensor.__floordiv__
    __imod__: Any = Tensor.__mod__
    __ipow__: Any = Tensor.__pow__

    def __deepcopy__(self, memo: dict[int, Any]) -> "FloatLike":
        return self.detach().clone().as_subclass(FloatLike)


PLAIN_TYPES = (Tensor, nn.Parameter, FloatLike)  # the tensors whose memory compiled code may read as it is


def standing_for(own: Tensor | float, value: Tensor) -> Tensor:
    """Return `value` as the kind of tensor that can take the place of a model's `own` parameter."""
    return value if isinstance(own, Tensor) and not isinstance(own, FloatLike) else value.as_subclass(FloatLike)
