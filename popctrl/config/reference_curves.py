"""Checks the key `reference_curve`, by which a preset asks for a published solution to be drawn in its figures."""

from importlib.resources import files

import yaml

from popctrl.core import validate
from popctrl.core.notes import note
from popctrl.storage.configs import Document, leaves

KEY = "reference_curve"


def applicable_curve(name: object, config: Document, was_typed: bool) -> str | None:
    """Return the curve's name, or None if overrides have changed the problem that the curve solves.

    A curve that the user typed is dropped with a note, and one that a preset asked for is dropped silently.
    """
    if name is None:
        return None
    curve = validate.choice(KEY, name, ["ketcheson"])
    problem = yaml.safe_load((files("popctrl.reporting.figures") / f"{curve}.yaml").read_bytes())
    values = config | leaves(config)
    changed = [key for key, value in problem.items() if values.get(key) != value]
    if changed and was_typed:
        note(f"{KEY}={curve} is not drawn, as it solves the problem with another {', '.join(changed)}.")
    return None if changed else curve
