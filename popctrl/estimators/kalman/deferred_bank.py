"""The update step for a model of many states, which gives the same covariance by products of matrices."""

from dataclasses import dataclass, replace

from jaxtyping import Float
from torch import Tensor

from popctrl.estimators.kalman.filter_bank import ByFilter, FilterBank, Points

_BLOCK = 32  # the number of reports whose updates of the covariance are applied at once


@dataclass(frozen=True)
class DeferredBank(FilterBank):
    """A bank amid the updates of one step. To rewrite its covariance for each report would take most of the time.

    So the first `waiting` rows c of `cross_covariances` are still to be taken out of it, each as c c' times its
    `information`. They are taken out in place, so a bank is not to be used again once it has been updated.
    """

    cross_covariances: Float[Tensor, "*batch filters block n"]
    information: Float[Tensor, "*batch filters block 1"]
    waiting: int = 0

    @classmethod
    def of(cls, bank: FilterBank) -> "DeferredBank":
        rows = bank.mean.new_empty(*bank.weights.shape, _BLOCK, bank.mean.shape[-1])
        return cls(bank.weights, bank.mean, bank.covariance, rows, rows.new_empty(*rows.shape[:-1], 1))

    def _waiting(self) -> tuple[Tensor, Tensor]:
        return self.cross_covariances[..., : self.waiting, :], self.information[..., : self.waiting, :]

    def variance(self, index: int) -> ByFilter:
        rows, information = self._waiting()
        return self.covariance[..., index, index] - (information[..., 0] * rows[..., index].square()).sum(-1)

    def covariance_with(self, index: int) -> Points:
        rows, information = self._waiting()
        return self.covariance[..., index, :] - ((information * rows[..., index, None]).mT @ rows).squeeze(-2)

    def updated(self, weights: ByFilter, mean: Points, cross_covariance: Points, information: ByFilter) -> FilterBank:
        bank = self if self.waiting < _BLOCK else DeferredBank.of(self.settled())
        bank.cross_covariances[..., bank.waiting, :] = cross_covariance
        bank.information[..., bank.waiting, 0] = information
        return replace(bank, weights=weights, mean=mean, waiting=bank.waiting + 1)

    def settled(self) -> FilterBank:
        rows, information = (part.flatten(0, -3) for part in self._waiting())
        self.covariance.view(-1, *self.covariance.shape[-2:]).baddbmm_(rows.mT, information * rows, alpha=-1)
        return FilterBank(self.weights, self.mean, self.covariance)
