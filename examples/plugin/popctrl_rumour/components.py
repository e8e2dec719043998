"""One component of each kind."""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

import popctrl


class Rumour(popctrl.Dynamics):
    """People spread a rumour until they tire of it, or hear it debunked."""

    state_names = ("unaware", "spreading", "bored")
    control_names = ("debunk", "ignore")
    initial_state = (0.95, 0.05, 0.0)

    def __init__(self, rate: float = 0.4) -> None:
        super().__init__()
        if not 0 <= rate <= 1:
            raise ValueError(f"rate is {rate}; give a number from 0 to 1.")
        self.rate = rate
        self.parameter_ranges = {"rate": (0.0, 1.0)}

    def forward(self, x: Tensor, u: Tensor) -> Tensor:  # (..., 3), (..., 2) -> (..., 3)
        unaware, spreading, bored = x.unbind(-1)
        told = self.rate * unaware * spreading
        tired = (0.05 + 0.4 * u[..., 0]) * spreading
        return torch.stack([unaware - told, spreading + told - tired, bored + tired], -1)


class Embarrassment(popctrl.Cost):
    """The share that spreads the rumour, and the price of debunking it."""

    def __init__(self, price: float = 0.2) -> None:
        super().__init__()
        self.price = price

    def forward(self, x: Tensor, u: Tensor) -> Tensor:  # (..., 3), (..., 2) -> (...)
        return x[..., 1] + self.price * u[..., 0] ** 2


class Threshold(popctrl.Policy):
    """Debunks at full strength while the rumour is widespread."""

    def __init__(self, level: float = 0.1) -> None:
        super().__init__()
        self.level = level

    def forward(self, x: Tensor) -> Tensor:  # (..., 3) -> (..., 2)
        debunk = (x[..., 1] > self.level).to(x)
        return torch.stack([debunk, 1 - debunk], -1)


class SignDescent(torch.optim.Optimizer):
    """Steps against the gradient's sign. GPC-Simplex projects the result back onto its set."""

    def __init__(self, params: ParamsT, lr: float) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for z in group["params"]:
                z -= group["lr"] * (z.grad - z.grad.mean(-1, keepdim=True)).sign()
