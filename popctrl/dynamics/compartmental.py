"""Compartment models that are described, not programmed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError, suggest, under
from popctrl.core.shapes import Control, MatrixLike, State, VectorLike
from popctrl.dynamics.base import Dynamics, numbered, require_substeps
from popctrl.tables.groups import load_group_sizes
from popctrl.tables.matrices import load_matrix

_FLOW_KEYS = ("from", "to", "rate", "contact", "scaled_by", "reduced_by")


class Compartmental(Dynamics):
    """Named compartments, and flows between them.

    A flow is a mapping. `from` and `to` name compartments; `rate` is a number or one of
    `parameters`. With `contact` (a compartment, a list, or a mapping to weights) the rate is
    multiplied by the share of those met. `scaled_by` multiplies it by a control, and
    `reduced_by` by one minus a control. The last control means no intervention.

    With `contacts`, each compartment is split into groups: entry (i, j) counts the members of
    group j whom one member of group i meets in a step. `group_sizes` is a list or a table;
    `group_width` bins a table by single years into bands of so many years.
    """

    source: Float[Tensor, "compartments flows"]
    change: Float[Tensor, "flows compartments"]
    met: Float[Tensor, "compartments flows"]
    spontaneous: Float[Tensor, " flows"]
    scaling: Float[Tensor, "2 m flows"]
    unscaled: Float[Tensor, " flows"]
    contacts: Float[Tensor, "groups groups"] | None

    def __init__(
        self,
        compartments: Sequence[str],
        controls: Sequence[str],
        flows: Sequence[Mapping[str, Any]],
        parameters: Mapping[str, float] | None = None,
        initial: VectorLike | None = None,
        substeps: int = 1,
        contacts: MatrixLike | str | Path | None = None,
        group_sizes: Sequence[float] | str | Path | None = None,
        group_width: int | None = None,
    ) -> None:
        super().__init__()
        self.compartments = validate.names("compartments", compartments, 2)
        self.control_names = validate.names("controls", controls)
        self.substeps = validate.integer("substeps", substeps, 1, 10_000)
        sizes = self._set_groups(contacts, group_sizes, group_width)
        if initial is not None:
            self.initial_state = torch.outer(tensors.distribution("initial", initial, compartments), sizes).flatten()
        named = validate.mapping("parameters", parameters)
        self._set_flows(validate.sequence("flows", flows, 1), list(named))
        for name, value in named.items():
            if name not in self.flow_rates:
                used = [rate for rate in self.flow_rates if isinstance(rate, str)]
                raise SettingError(f"parameters.{name}", f"no flow has this rate. {suggest(name, dict.fromkeys(used))}")
            if hasattr(self, name) or not name.isidentifier():
                raise SettingError(f"parameters.{name}", "this name cannot be used. Choose another plain word.")
            setattr(self, name, validate.number(f"parameters.{name}", value, 0))
        self.parameter_ranges = dict.fromkeys(named, (0.0, torch.inf))
        most_met = self.met.amax(0) * (1 if self.contacts is None else self.contacts.sum(1).max())
        outflow = self.source @ (self._rates(self.source) * (most_met + self.spontaneous))
        fastest = self.compartments[int(outflow.argmax())]
        require_substeps("substeps", f"the greatest flow out of {fastest}", float(outflow.max()), substeps)

    def _set_groups(self, contacts: Any, group_sizes: Any, width: int | None) -> Float[Tensor, " groups"]:
        matrix = None if contacts is None else load_matrix("contacts", contacts)
        self.register_buffer("contacts", matrix)
        self.state_names = self.compartments
        if matrix is None:
            if group_sizes is not None or width is not None:
                raise SettingError("contacts", "is missing. Groups need a contact matrix.")
            return torch.ones(1, dtype=torch.float64)
        if matrix.shape[0] != matrix.shape[1] or matrix.min() < 0:
            raise SettingError("contacts", f"is {list(matrix.shape)}; give a square matrix with no negative entry.")
        labels, sizes = load_group_sizes(group_sizes, len(matrix), width)
        groups = labels or numbered("g", len(matrix))
        self.state_names = tuple(f"{name}_{group}" for name in self.compartments for group in groups)
        return sizes / sizes.sum()

    def _set_flows(self, flows: list[Any], parameters: list[str]) -> None:
        def pick(flow: dict[str, Any], key: str, names: Sequence[str]) -> Tensor:
            chosen = {validate.choice(key, flow.get(key), names): 1} if key in flow or key in ("from", "to") else {}
            return tensors.vector(key, chosen, names)

        self.flow_rates: list[str | float] = []
        columns = []
        for index, entry in enumerate(flows):
            flow = validate.mapping(f"flows.{index}", entry)
            with under(f"flows.{index}"):
                for key in flow:
                    validate.choice(key, key, _FLOW_KEYS)
                rate = flow.get("rate")
                named = isinstance(rate, str)
                self.flow_rates.append(
                    validate.choice("rate", rate, parameters) if named else validate.number("rate", rate, 0)
                )
                contact = flow.get("contact", {})
                if not isinstance(contact, Mapping):
                    listed = [contact] if isinstance(contact, str) else contact
                    contact = dict.fromkeys(validate.names("contact", listed), 1)
                met = tensors.vector("contact", contact, self.compartments)
                if met.min() < 0:
                    raise SettingError("contact", f"got {contact}; weights must be at least 0.")
                ends = [pick(flow, key, self.compartments) for key in ("from", "to")]
                if flow["from"] == flow["to"]:
                    raise SettingError("to", f"is {flow['to']!r}, where the flow starts. Name another compartment.")
                dials = [pick(flow, key, self.control_names) for key in ("scaled_by", "reduced_by")]
                columns.append((*ends, met, *dials))
        source, target, met, scaled, reduced = (torch.stack(part, -1) for part in zip(*columns, strict=True))
        self.register_buffer("source", source)
        self.register_buffer("change", (target - source).T / self.substeps)
        self.register_buffer("met", met)
        self.register_buffer("spontaneous", met.new_tensor(["contact" not in flow for flow in flows]))
        self.register_buffer("scaling", torch.stack([scaled, reduced]))
        self.register_buffer("unscaled", 1 - scaled.sum(0))

    def _rates(self, like: Tensor) -> Float[Tensor, " flows"]:
        # Read from the attributes at each call, because `fit` puts tensors there.
        rates = [getattr(self, rate) if isinstance(rate, str) else rate for rate in self.flow_rates]
        if any(isinstance(rate, Tensor) for rate in rates):
            return torch.stack([torch.as_tensor(rate, dtype=like.dtype, device=like.device) for rate in rates])
        return like.new_tensor(rates)

    def state_groups(self) -> Mapping[str, tuple[str, ...]]:
        count = len(self.state_names) // len(self.compartments)
        return {name: self.state_names[i * count : (i + 1) * count] for i, name in enumerate(self.compartments)}

    def floats_per_step(self) -> int:
        return self.substeps * super().floats_per_step()

    def forward(self, x: State, u: Control) -> State:
        rates = self._rates(x) * (u @ self.scaling[0] + self.unscaled) * (1 - u @ self.scaling[1])
        if self.contacts is not None:
            x, rates = x.unflatten(-1, (len(self.compartments), -1)).mT, rates.unsqueeze(-2)
        for _ in range(self.substeps):
            exposure = x @ self.met
            if self.contacts is not None:
                exposure = self.contacts @ (exposure / x.sum(-1, keepdim=True).clamp(min=1e-15))
            x = x + (rates * (x @ self.source) * (exposure + self.spontaneous)) @ self.change
        return x if self.contacts is None else x.mT.flatten(-2)
