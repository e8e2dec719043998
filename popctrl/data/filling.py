"""What records hold of counts that are still filling: the share of each that is in, and how sure that is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from jaxtyping import Float
from torch import Tensor


@dataclass(frozen=True)
class FillingCurve:
    """How one series fills up. After the ages that are listed, a count is complete.

    Attributes:
        shares: the share of a count that is in after 0, 1, 2... rows. If the table ends part of a row after its last
            count, that part is added to each of these ages.
        revision: the relative standard deviation of each share from one count to another, beyond binomial sampling.
        revisions: the most revisions that were seen at any one age, or None if the curve was given.
    """

    shares: tuple[float, ...]
    revision: tuple[float, ...]
    revisions: int | None = None


@dataclass(frozen=True)
class Completeness:
    """How complete each value of some records is, in the columns of `all_series`.

    Attributes:
        shares: the share that is in. It is 0 for a count that is left out, as next to nothing of it is.
        log_sd: the relative standard deviation of each share.
        curves: the curves that they come from, by the series' titles, such as "new I".
    """

    shares: Float[Tensor, "rows k"]
    log_sd: Float[Tensor, "rows k"]
    curves: Mapping[str, FillingCurve]

    def head(self, rows: int) -> "Completeness":
        return replace(self, shares=self.shares[:rows], log_sd=self.log_sd[:rows])
