"""Compiled blocks: many steps of the online loop in one call of machine code, with the result of single steps.

1. `runner` asks for the policy's `PureStep` (`policies/pure/base.py`), which gives its memory as tensors, and its step
   as pure functions of them. It also decides how long a block is.
2. `program` records those functions, together with `plant_step` of `simulation/episode.py`, as the body of one loop.
   GPC's replay is the kernel that a single step calls too, here as a subroutine.
3. The kernel writes the memory after every step. `block` finds the first step that failed a check, has the episode and
   the policy adopt those before it, and compares some with plain torch.

GPC's single step calls compiled code for its control and its update too. That is no quicker, but it rounds as a block
does, so an observer or a wrapper changes no digit.
"""
