"""A small compiler, from plain PyTorch code to machine code. Its stages, in order:

- `snapshot` and `models`: a model's attributes, split into parameters and constants;
- `copies`: a private copy of the model, which takes other parameters, with `scalars` for its floats;
- `transcript`: what a plain call of the model does now, under which its code is kept;
- `recording`: one example goes through the `tracer`, and must leave the `outer_state` as it was;
- `rules`, `linear_algebra` and `movement`: how that lowers torch's operators to a scalar `graph`;
- `program`: loops over that graph;
- `emit`, with `passes`, `superwords` and `writer`: LLVM's text;
- `machine`: its machine code;
- `kernel`: calling it on tensors.

`compiler` joins them and keeps the results, and `rowwise` is its simplest use. `checking` says when a model is
compared with its code again, and what follows a mismatch.

No list of what a model may read is complete, so its code is kept under the transcript of one plain call. It is kept
outside the model, which pickles and copies as it is. Machine code is optimised only once a kernel has taken enough
steps to repay that. No operation is fused or reordered, so optimising changes no result.
"""
