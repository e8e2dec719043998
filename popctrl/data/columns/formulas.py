"""Formulas of columns: computing them, also over the groups of `data.sum_over`, and what they do with each column."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.autograd import recording
from popctrl.formulas.formula import Formula

Cells = Float[np.ndarray, "rows groups"]  # there is one group, unless `data.sum_over` adds up several
_TINY, _NEGLIGIBLE = 1e-15, 1e-9


@dataclass(frozen=True)
class ColumnFormula:
    """A sum of `terms`, each a formula or the name of a column, with the `cells` of every column that they mention."""

    terms: Sequence[Formula | str]
    cells: Mapping[str, Cells]

    def total(self) -> Float[np.ndarray, " rows"]:
        """Compute the formula for each group, and add up the groups. The result is NaN where a cell is."""
        values, cells = self._at(self.cells), np.array(list(self.cells.values()))
        if values.shape[1] > 1:
            values = np.where((cells == 0).all(0), 0, values)  # an empty group adds nothing, even to a / b * c
        return np.where(np.isnan(cells).any(0), np.nan, values).sum(1)

    def can_be_added_up(self) -> bool:
        """Return whether the formula tends to 0 with its columns, as a count does and a ratio does not."""
        values = self._at(self.cells)
        small = self._at({name: _TINY * cells for name, cells in self.cells.items()})
        return values.shape[1] == 1 or not (abs(small) > _NEGLIGIBLE * (1 + abs(values))).any()

    def is_linear_in(self, names: Collection[str]) -> bool:
        """Return whether the formula is affine in these columns, when the others are held fixed."""

        def along(distance: float) -> Cells:  # each column moves at its own speed, so that ratios change too
            moved = {name: self.cells[name] * (1 + distance * speed) for speed, name in enumerate(names, 1)}
            return self._at({**self.cells, **moved})

        return np.allclose(along(0) + along(2), 2 * along(1), _NEGLIGIBLE, _NEGLIGIBLE, equal_nan=True)

    @cached_property
    def factors(self) -> dict[str, Cells]:
        """The factor by which each cell enters the result, without its sign. It is NaN where the cell has no effect."""
        with recording():
            columns = {name: torch.tensor(cells, requires_grad=True) for name, cells in self.cells.items()}
            total = self._sum(columns).sum() + sum(0 * column.sum() for column in columns.values())
            slopes = [slope.abs().numpy() for slope in torch.autograd.grad(total, list(columns.values()))]
        return {name: np.where(slope > 0, slope, np.nan) for name, slope in zip(columns, slopes, strict=True)}

    def multiplies(self, name: str, factor: float | Cells) -> bool:
        """Return whether the formula multiplies a column by plus or minus `factor`, wherever that has an effect."""
        own = self.factors[name]
        return bool((np.isclose(own, factor, atol=0) | np.isnan(own)).all())

    @property
    def only_adds(self) -> bool:
        """Whether the columns are only added and subtracted, so that the result has their unit."""
        has_effect = any(np.isfinite(factors).any() for factors in self.factors.values())
        return has_effect and all(self.multiplies(name, 1) for name in self.cells)

    def _at(self, cells: Mapping[str, Cells]) -> Cells:
        return self._sum({name: torch.from_numpy(values) for name, values in cells.items()}).numpy()

    def _sum(self, columns: Mapping[str, Tensor]) -> Tensor:
        return torch.as_tensor(sum(t(columns) if isinstance(t, Formula) else columns[t] for t in self.terms))
