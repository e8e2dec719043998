"""What every other package stands on. Nothing here knows a model, a cost or a policy.

- The types of a run: `shapes`, `step`, `stop`, `control_set`, `search_status`, `report_section` and `bound_labels`.
- Checks of input: `validate` for single values, `tensors` for arrays, and `assignments` for later edits.
- Messages: `errors`, `notes`, `progress` with `progress_display`, `shell`, and a notebook's `display`.
- Components: `components` builds one from a `_target_`, with `precision`, and `copying` copies one. A shortcut that
  rests on a known formula, such as the scan of a linear system, first asks `overrides`.
- Mathematics: `randomness`, `binomial`, `intervals` and `mixing`.
- Torch: `autograd`, within whose `recording` every gradient is taken, and `torch_internals`.
"""
