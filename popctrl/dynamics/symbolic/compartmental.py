"""Compartment models that are given as a list of flows, with no Python."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.control_set import Dials
from popctrl.core.errors import SettingError, under
from popctrl.core.shapes import Control, MatrixLike, State, VectorLike
from popctrl.dynamics.base import Flows, checked_state, numbered, require_substeps
from popctrl.dynamics.symbolic.base import ControlsLike, SymbolicDynamics, spread
from popctrl.dynamics.symbolic.flows import Flow
from popctrl.dynamics.symbolic.vocabulary import Vocabulary, picked
from popctrl.formulas.formula import Formula, Source, quoted
from popctrl.tables.groups import load_group_sizes
from popctrl.tables.matrices import load_matrix

GROUP_SIZE = "N"
_LEAST_SIZE = 1e-15  # so that an empty group divides nothing by zero
_OLD_BUFFERS = {"source", "change", "met", "spontaneous", "scaling", "unscaled"}


class Compartmental(SymbolicDynamics):
    """A model of named compartments, and flows between them.

    A flow is a mapping with these keys, of which the last three are optional:

    - `from` and `to` name compartments.
    - `rate` is a number, a formula, or a list with a number for each group.
    - `contact` multiplies the rate by the share of those met. It is a compartment, a list, or a mapping to weights.
    - `scaled_by` multiplies the rate by one or more controls.
    - `reduced_by` multiplies it by one minus each of these controls.

    `controls`, `parameters`, `substeps` and `definitions` are as for `Equations`.

    Args:
        initial: each compartment's share at the start.
        contacts: a matrix that splits each compartment into groups. Entry (i, j) counts the members of group j whom
            one member of group i meets in a step. A parameter may then be a list, with a value for each group.
        group_sizes: the size of each group, as a list or a table.
        group_width: bins a table of sizes by single years into bands of so many years.
        by_group: the controls that have a value for each group. In a rate, such controls, listed parameters and the
            compartments stand for the group's own value, and `N` for its share of the population.
    """

    _source: Float[Tensor, "compartments flows"]
    _change: Float[Tensor, "flows compartments"]
    _met: Float[Tensor, "compartments flows"]
    _spontaneous: Float[Tensor, " flows"]
    contacts: Float[Tensor, "groups groups"] | None
    _live_settings = ("contacts",)

    def __init__(
        self,
        compartments: Sequence[str],
        controls: ControlsLike,
        flows: Sequence[Mapping[str, Any]],
        parameters: Mapping[str, Source | Sequence[Source]] | None = None,
        initial: VectorLike | None = None,
        substeps: int = 1,
        contacts: MatrixLike | str | Path | None = None,
        group_sizes: Sequence[float] | str | Path | None = None,
        group_width: int | None = None,
        by_group: Sequence[str] | None = None,
        definitions: Mapping[str, Source] | None = None,
    ) -> None:
        super().__init__()
        self.compartments = validate.names("compartments", compartments, 2)
        self.substeps = validate.integer("substeps", substeps, 1, 10_000)
        groups, sizes = self._set_groups(contacts, group_sizes, group_width)
        if initial is not None:
            self.initial_state = torch.outer(tensors.distribution("initial", initial, compartments), sizes).flatten()
        if by_group and not groups:
            raise SettingError("by_group", "this model has no groups. Give it contacts and group_sizes.")
        self._set_controls(controls, validate.names("by_group", by_group or [], 0), groups)
        self._set_parameters(parameters, 0.0, len(sizes))
        self._definitions[GROUP_SIZE] = f"max({' + '.join(map(quoted, self.compartments))}, {_LEAST_SIZE})"
        self._set_flows(validate.sequence("flows", flows, 1), self._set_definitions(definitions))
        self._require_sound_rates()
        self.register_load_state_dict_pre_hook(_drop_old_buffers)

    def _set_groups(
        self, contacts: Any, given: Any, width: int | None
    ) -> tuple[Sequence[str], Float[Tensor, " groups"]]:
        """Set the contact matrix and the names of the states. Return the groups' names, if any, and their shares."""
        matrix = None if contacts is None else load_matrix("contacts", contacts)
        self.register_buffer("contacts", matrix)
        self.state_names = self.compartments
        if matrix is None:
            if given is not None or width is not None:
                raise SettingError("contacts", "is missing. Groups need a contact matrix.")
            return (), torch.ones(1, dtype=torch.float64)
        if matrix.shape[0] != matrix.shape[1] or matrix.min() < 0:
            raise SettingError("contacts", f"is {list(matrix.shape)}; give a square matrix with no negative entry.")
        labels, sizes = load_group_sizes(given, len(matrix), width)
        groups = labels or numbered("g", len(matrix))
        self.state_names = tuple(f"{name}_{group}" for name in self.compartments for group in groups)
        return groups, sizes / sizes.sum()

    def _set_flows(self, described: list[Any], vocabulary: Vocabulary) -> None:
        count, flows = len(self.compartments), []
        for index, entry in enumerate(described):
            flow = validate.mapping(f"flows.{index}", entry)
            with under(f"flows.{index}"):
                flows.append(Flow.of(flow, self.compartments, len(self.state_names) // count, vocabulary))
        self._flows, rates = tuple(flows), [flow.rate for flow in flows]
        formulas = [rate for rate in rates if isinstance(rate, Formula)]
        self._set_reader(vocabulary, formulas, also_read=[rate for rate in rates if isinstance(rate, str)])
        each = torch.eye(count, dtype=torch.float64)
        source, target = each[[flow.source for flow in flows]], each[[flow.target for flow in flows]]
        tables = {
            "_source": source.T,
            "_change": (target - source) / self.substeps,
            "_met": each.new_tensor([flow.met or (0,) * count for flow in flows]).T,
            "_spontaneous": each.new_tensor([flow.met is None for flow in flows]),
        }
        for name, table in tables.items():
            self.register_buffer(name, table.contiguous(), persistent=False)

    def _require_sound_rates(self) -> None:
        """Refuse rates that are negative, not finite or too fast, at the start and under the extreme controls.

        Rates at later states are checked in a run, through the states that they lead to.
        """
        allowed = self.control_set
        self._require_sound_rates_under(allowed.extremes())
        if isinstance(allowed, Dials) and not allowed.is_box:
            try:
                self._require_sound_rates_under(allowed.far_extremes())
            except SettingError:
                raise SettingError(
                    "controls",
                    "far along a dial without a bound, a rate is negative or drains more than a compartment holds. "
                    "Give the dial both bounds, or let the rate level off, as 0.1 * u / (1 + u) does.",
                ) from None

    def _require_sound_rates_under(self, u: Control) -> None:
        rates = self._rates(checked_state(self, "initial", None).expand(len(u), -1), u).flatten(0, 1)
        for index, (least, most) in enumerate(zip(rates.amin(0), rates.amax(0), strict=True)):
            if not (least >= -tensors.MASS_TOLERANCE and most.isfinite()):
                raise SettingError(
                    f"flows.{index}",
                    f"its rate is {least if least < 0 else most:g} at the start, under some control. Keep it finite "
                    "and at least 0; a dial in reduced_by must stay at most 1.",
                )
        most_met = self._met.amax(0) * (1 if self.contacts is None else self.contacts.sum(1).max())
        outflow = self._source @ (rates.amax(0) * (most_met + self._spontaneous))
        fastest = self.compartments[int(outflow.argmax())]
        require_substeps("substeps", f"the greatest flow out of {fastest}", float(outflow.max()), self.substeps)

    def _rates(self, x: State, u: Control) -> Float[Tensor, "*batch groups flows"]:
        """Return each flow's rate per member of its source, before it is multiplied by any contacts."""
        values, like, rates = self._values(x, u), x[..., : len(self.state_names) // len(self.compartments)], []
        for flow in self._flows:
            if isinstance(flow.rate, Formula):
                rate = flow.rate(values)
            else:
                rate = self._number(flow.rate, x) if isinstance(flow.rate, str) else x.new_tensor(flow.rate)
            rate = spread(rate, like)
            for places in flow.scaled_by:
                rate = rate * picked(u, places)
            for places in flow.reduced_by:
                rate = rate * (1 - picked(u, places))
            rates.append(rate)
        return torch.stack(torch.broadcast_tensors(*rates), -1)

    def state_groups(self) -> Mapping[str, tuple[str, ...]]:
        count = len(self.state_names) // len(self.compartments)
        return {name: self.state_names[i * count : (i + 1) * count] for i, name in enumerate(self.compartments)}

    def floats_per_step(self) -> int:
        return self.substeps * super().floats_per_step()

    def forward(self, x: State, u: Control) -> State:
        return self._integrate(x, u)[0]

    def arrivals(self, x: State, u: Control) -> State:
        """Return the incidence: how much enters each state during the step, whatever leaves it."""
        return (torch.stack(self._integrate(x, u)[1]).sum(0) @ self._change.clamp(min=0)).mT.flatten(-2)

    def flows(self, x: State, u: Control) -> Flows:
        """Return the share of the population that moves from each source to each target, in the first substep."""
        moved, found = self._integrate(x, u, 1)[1][0] / self.substeps, Flows()
        members = list(self.state_groups().values())
        for k, flow in enumerate(self._flows):
            for group, pair in enumerate(zip(members[flow.source], members[flow.target], strict=True)):
                found[pair] = found.get(pair, 0) + moved[..., group, k]
        return found

    def _integrate(
        self, x: State, u: Control, substeps: int | None = None
    ) -> tuple[State, list[Float[Tensor, "*batch groups flows"]]]:
        """Return the state after `substeps` Euler steps, by default all, and the flux of each flow in each of them."""
        rates, shares, fluxes = self._rates(x, u), x.unflatten(-1, (len(self.compartments), -1)).mT, []
        for substep in range(substeps or self.substeps):
            if substep and self._reader.states:
                rates = self._rates(shares.mT.flatten(-2), u)
            exposure = shares @ self._met
            if self.contacts is not None:
                exposure = self.contacts @ (exposure / shares.sum(-1, keepdim=True).clamp(min=_LEAST_SIZE))
            fluxes.append(rates * (shares @ self._source) * (exposure + self._spontaneous))
            shares = shares + fluxes[-1] @ self._change
        return shares.mT.flatten(-2), fluxes


def _drop_old_buffers(model: Compartmental, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    """Remove the tables that older checkpoints hold, and that the constructor now works out."""
    for name in _OLD_BUFFERS - set(model.parameter_ranges):
        state_dict.pop(prefix + name, None)
