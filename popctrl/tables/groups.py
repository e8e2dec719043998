"""The sizes of a population's groups, given inline or as a table."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import PopctrlError, SettingError, under
from popctrl.tables import numerals
from popctrl.tables.matrices import is_numbering, numeric_block


def _ages(cells: list[str]) -> list[int] | None:
    """Return the first age in each cell, as in `7`, `5-9` or `84+`, or None unless the ages run evenly up from 0."""
    ages = [int(start[0]) for cell in cells if (start := re.match(r"\d{1,3}(?![\d.,])", cell))]
    even = len(ages) == len(cells) > 1 and min(ages) == 0 and len(set(np.diff(sorted(ages)))) == 1
    return ages if even and max(ages) > 0 else None


def _read_sizes(path: str | Path, by_age: bool) -> tuple[list[str], Float[np.ndarray, " rows"]]:
    """Return the labels of a table's groups, if it has any, and its one column of sizes."""
    table = numeric_block(path)
    for column in range(len(table.header)):
        table.reject_totals(column)
    columns = {k: texts for k in range(len(table.header)) if any(texts := table.texts(k))}
    numeric = [k for k, texts in columns.items() if 2 * sum(map(numerals.is_number, texts)) > len(texts)]
    ages = [k for k, texts in columns.items() if _ages(texts)]
    sizes = [k for k in numeric if k not in ages and not (len(numeric) > 1 and is_numbering(columns[k]))]
    words = [k for k, texts in columns.items() if k not in numeric and len(set(texts)) == len(texts)]
    if by_age and not ages and len(columns) > 1:
        raise PopctrlError(f"{path} has no column of ages that run evenly up from 0. Is a row missing, or there twice?")
    if len(sizes) != 1:
        raise PopctrlError(f"{path} has {len(sizes)} columns of sizes. Keep one, beside a column of labels.")
    values = table.numbers(sizes, counts=True)[:, 0]
    table.reject(values < 0, sizes[0], "a size cannot be negative")
    labels = ages[-1:] if by_age else words + ages
    return list(map(str, columns[labels[0]])) if labels else [], values


def load_group_sizes(source: Any, count: int, width: int | None) -> tuple[list[str], Float[Tensor, " groups"]]:
    """Return the labels, if any, and the sizes of `count` groups, from a list or the path of a table.

    If `width` is given, the rows are ages, which are added up into bands of that many years. The last band is open.
    """
    labels: list[str] = []
    if isinstance(source, str | Path):
        with under("group_sizes"):
            labels, source = _read_sizes(source, width is not None)
    sizes = tensors.array("group_sizes", source, [None])
    ages = _ages(labels)
    if width is not None:
        years = torch.tensor(ages or range(len(sizes)))
        if validate.integer("group_width", width) % int(years.max() // max(1, len(years) - 1) or 1):
            raise SettingError("group_width", f"got {width}, which would split the table's own bands of ages.")
        sizes = sizes.new_zeros(count).index_add(0, (years // width).clamp(max=count - 1), sizes)
        labels = [f"{k * width}-{(k + 1) * width - 1}" for k in range(count - 1)] + [f"{(count - 1) * width}+"]
    elif ages:
        order = np.argsort(ages).tolist()
        labels, sizes = [labels[k] for k in order], sizes[order]
    if len(sizes) != count:
        raise SettingError(
            "group_sizes",
            f"has {len(sizes)} sizes for the contact matrix's {count} groups. "
            "For sizes by year of age, set dynamics.group_width to the years in a band.",
        )
    if sizes.min() <= 0:
        raise SettingError("group_sizes", f"group {int(sizes.argmin()) + 1} has nobody in it; sizes must be above 0.")
    return list(validate.names("group_sizes", labels, 0)), sizes
