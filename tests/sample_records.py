"""Records that are built without a table, from models with known parameters."""

import torch
from support import tensor, write

import popctrl

TRUTH, GUESS = popctrl.SIR(0.6, 0.2, 0.0), popctrl.SIR(0.3, 0.1, 0.0)
CONTROLS = tensor([[0, 1]] * 8 + [[0.4, 0.6]] * 7)
STATES = popctrl.roll_out(TRUTH, tensor([0.97, 0.02, 0.01]), CONTROLS[:-1])


def counted(values, total, controls=CONTROLS):
    values, rows = tensor(values), len(values)
    return popctrl.Records(tuple(map(str, range(rows))), values, tensor(total).expand(rows), controls[:rows], True)


def hares_and_lynxes(**rates):
    derivatives = {"hares": "birth * hares - 0.02 * hares * lynxes", "lynxes": "(0.02 * hares - death - cull) * lynxes"}
    start = {"hares": 30, "lynxes": 4}
    return popctrl.Equations(start, {"cull": [0, 0.3]}, derivatives, rates, 0.5, method="rk4", on_simplex=False)


def pelts(folder):
    """The true states, and the path of a table of them."""
    culls = tensor([[0.0]] * 12 + [[0.2]] * 13)
    states = popctrl.roll_out(hares_and_lynxes(birth=0.55, death=0.8), tensor([30, 6]), culls[:-1])
    lines = (",".join(map(str, row)) for row in torch.cat([states, culls], 1).tolist())
    return states, write(folder / "pelts.csv", "\n".join(["hares,lynxes,cull", *lines]))
