"""Makes a site of the pages: the README is its first page, and the reference is of `popctrl.__all__`."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import popctrl

ROOT = Path(__file__).parents[1]
# Each section of the reference, with the packages whose public names it holds.
SECTIONS = {
    "Running": ("config", "experiments", "simulation", "storage", "reporting"),
    "Dynamics": ("dynamics", "rollout"),
    "Costs": ("costs",),
    "Shocks": ("disturbances",),
    "Policies": ("policies", "algorithm"),
    "Limits and optimizers": ("constraints", "optimizers"),
    "Reports and estimators": ("observations", "estimators"),
    "Hindsight and checks": ("hindsight", "checker"),
    "Data": ("data", "fitting", "forecasting"),
    "Reinforcement learning": ("agents",),
    "Sets, steps, mixing and errors": ("core",),
}
ADVERSARIES = {"Adversary": "costs", "AdversarialDisturbance": "disturbances"}  # they live in higher packages


def reference():
    section_of = {package: title for title, packages in SECTIONS.items() for package in packages}
    blocks = {title: [f"## {title}"] for title in SECTIONS}
    for name in popctrl.__all__:
        item = getattr(popctrl, name)
        package = ADVERSARIES.get(name, item.__module__.split(".")[1])
        blocks[section_of[package]].append(f"::: {item.__module__}.{name}")
    return "\n\n".join(block for section in blocks.values() for block in section)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    readme = readme.replace("](docs/", "](").replace("](LICENSE)", "](../LICENSE)")
    files.append(File.generated(config, "index.md", content=readme))


def on_page_markdown(markdown, page, **_):
    """A link to another file of the repository becomes its text, as the site does not hold that file."""
    markdown = re.sub(r"\[([^\]]*)\]\(\.\./[^)]*\)", r"\1", markdown.replace("](../README.md", "](index.md"))
    return f"{markdown}\n{reference()}" if page.file.src_uri == "reference/api.md" else markdown
