"""Runs the main job with the installed popctrl, and fails unless GPC-Simplex took its steps in compiled blocks."""

import sys
from unittest.mock import patch

import popctrl
from popctrl.cli.main import main
from popctrl.simulation.blocks.runner import Blocks

assert popctrl.__file__.startswith(sys.prefix), f"{popctrl.__file__} is not the installed package."
lengths, next_block = [], Blocks.next


def counted(blocks, most_steps):
    block = next_block(blocks, most_steps)
    lengths.append(block.steps if block else 0)
    return block


with patch.object(Blocks, "next", counted):
    assert main(["baselines=[]", "comparators=[]", "figures=false"]) == 0
assert sum(lengths) == 200 and max(lengths) > 1, f"The 200 steps were not taken in blocks: {lengths}"
