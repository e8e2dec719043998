"""A small compiler, from plain PyTorch code to machine code. Its stages, in order:

- `snapshot` and `models`: what a model reads, split into parameters and constants;
- `recording`: one example goes through the `tracer`;
- `rules` and `movement`: how that lowers torch's operators to a scalar `graph`;
- `program`: loops over that graph;
- `emit`, with `passes` and `writer`: LLVM's text;
- `machine`: its machine code;
- `kernel`: calling it on tensors.

`compiler` joins them and keeps the results, and `rowwise` is its simplest use.
"""
