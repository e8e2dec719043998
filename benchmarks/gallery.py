"""Solves the gallery's problems, prints its table and draws its pictures: python benchmarks/gallery.py"""

import warnings
from functools import partial
from pathlib import Path

import torch

import popctrl
from popctrl.reporting.figures.run import Panel, choice_panel, control_panel, effort_panel, side_by_side, state_panel

PICTURES = Path(__file__).parents[1] / "docs" / "figures" / "gallery"
# The optimum that CasADi and IPOPT find, and what to draw.
PROBLEMS = {
    "final_size": (0.600471, ["S", "lockdown", "budget"]),
    "flatten_curve": (2.59199, ["S", "I", "lockdown"]),
    "least_peak": (0.147001, ["I", "lockdown", "budget"]),
    "vaccination": (24.03225, ["S", "I", "vaccination"]),
    "doses_by_age": (336.3155, ["S_g3", "I_g3", "doses_g3"]),
    "cooperation": (6.67462, ["cooperators", "reward"]),
    "season": (41.7468, ["S", "I", "lockdown"]),
}
RUGGED = {  # benchmarks/rugged.py has their table
    "fishery": ["stock", "harvest"],
    "wolbachia": ["carriers", "release"],
    "tiers": ["S", "I", "tier"],
    "antibiotics": ["R1", "R2", "drug1"],
    "therapy": ["N", "R", "dose"],
}


def panel(run: popctrl.Run, name: str) -> Panel:
    if name in ("budget", "tier"):
        return effort_panel if name == "budget" else choice_panel
    return partial(control_panel if name in run.results.control_names else state_panel, name=name)


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", popctrl.PopctrlWarning)
    PICTURES.mkdir(exist_ok=True)
    print("| `experiment=` | IPOPT | `mpc` | `open_loop` | seconds for `mpc` |\n| --- | ---: | ---: | ---: | ---: |")
    for name, (optimum, shown) in PROBLEMS.items():
        run = popctrl.compose([f"experiment={name}"]).play()
        mpc, best = run.trajectories["mpc"], run.comparators["open_loop"]
        print(f"| `{name}` | {optimum} | {mpc.total_cost:.7g} | {best.total_cost:.7g} | {mpc.seconds:.1f} |")
        (PICTURES / f"{name}.png").write_bytes(side_by_side(run, [panel(run, each) for each in shown]))
    for name, shown in RUGGED.items():
        run = popctrl.compose([f"experiment={name}"]).play()
        (PICTURES / f"{name}.png").write_bytes(side_by_side(run, [panel(run, each) for each in shown]))


if __name__ == "__main__":
    main()
