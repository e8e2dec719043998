"""Turns command-line overrides into typed settings, and settings into checked components.

1. `catalog` finds the config files, in the user's folders, in plugins and in popctrl itself.
2. `hydra` composes them with the overrides into a document, which is plain data with nothing left to look up. On the
   way, `fitted_values`, `example_values` and `reference_curves` check what a preset asks for.
3. `settings` reads that document as dataclasses.
4. `builders` makes the components from those. Only this step loads torch. `hints` adds remedies to its errors.

`compose` takes all four steps for a Python user.
"""
