"""Compiled blocks: many steps of the online loop in one call of machine code, with the result of single steps.

- `runner`: decides whether a run can take blocks and how long they are, and calls the compiled code;
- `program`: records one step of the policy and the plant as the body of a loop;
- `block`: the steps that one call has taken, and their check against plain torch.
"""
