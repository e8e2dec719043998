"""Shaped tensor types. d counts states, m controls and n steps; batch axes come first."""

from collections.abc import Callable, Mapping, Sequence

from jaxtyping import Float
from torch import Tensor

Scalar = Float[Tensor, "*batch"]
State = Float[Tensor, "*batch d"]
Control = Float[Tensor, "*batch m"]
Series = Float[Tensor, "*batch n"]
States = Float[Tensor, "*batch n d"]
Controls = Float[Tensor, "*batch n m"]
Rows = Float[Tensor, "*batch rows m"]
Gain = Float[Tensor, "*batch m d"]
Square = Float[Tensor, "*batch d d"]

CostFunction = Callable[[State, Control], Scalar]
VectorLike = Sequence[float] | Mapping[str, float] | Tensor
MatrixLike = Sequence[Sequence[float]] | Tensor
