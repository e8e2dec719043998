"""Builds the manual as a site in site/, with Zensical, and fails on any fault in it.

The pages are written for GitHub, so Zensical gets a copy of them. In that copy the README is the first page, and the
Python reference holds all of `popctrl.__all__`.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import mathml
import matplotlib

import popctrl

ROOT = Path(__file__).resolve().parents[1]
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


def reference() -> str:
    """Return the entries of the Python reference, as instructions to mkdocstrings."""
    section_of = {package: title for title, packages in SECTIONS.items() for package in packages}
    blocks = {title: [f"## {title}"] for title in SECTIONS}
    for name in popctrl.__all__:
        item = getattr(popctrl, name)
        package = ADVERSARIES.get(name, item.__module__.split(".")[1])
        blocks[section_of[package]].append(f"::: {item.__module__}.{name}")
    return "\n\n".join(block for section in blocks.values() for block in section)


def relinked(source: Path, page: Path, root: Path) -> str:
    """Return the text of `source` for the site, where it stands as `page`.

    A link to a file of the repository outside the manual becomes its text, as the site does not hold that file.
    """

    def link(match: re.Match[str]) -> str:
        text, target, rest = match.groups()
        path = (source.parent / target).resolve()
        if path == root / "README.md":
            path = root / "docs" / "index.md"
        elif path.exists() and not path.is_relative_to(root / "docs"):
            return text
        return f"[{text}]({Path(os.path.relpath(path, page.parent)).as_posix()}{rest})"

    return re.sub(r"\[([^\]]*)\]\((?!\w+:)([^)#\s]+)([^)]*)\)", link, source.read_text(encoding="utf-8"))


def copy_pages(root: Path, folder: Path) -> None:
    """Fill `folder` with the project that Zensical builds."""
    docs = root / "docs"
    shutil.copy(root / "zensical.toml", folder)
    shutil.copytree(docs, folder / "docs", ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for page, source in {docs / "index.md": root / "README.md", **{path: path for path in docs.rglob("*.md")}}.items():
        text = relinked(source, page, root)
        if page == docs / "reference" / "api.md":
            text += f"\n{reference()}\n"
        (folder / page.relative_to(root)).write_text(text, encoding="utf-8")


def add_offline_files(site: Path) -> None:
    """Add what a browser would otherwise lack: a search that runs from the disk, and a font for equations."""
    # A page that is opened from the disk may not start a worker from a file, but it may from a text in memory.
    (worker,) = site.glob("assets/javascripts/workers/search.*.js")
    source = f"URL.createObjectURL(new Blob([{json.dumps(worker.read_text(encoding='utf-8'))}]))"
    script = f"window.Worker = class extends Worker {{ constructor() {{ super({source}); }} }};\n"
    (site / "without-iframe-worker.js").write_text(script, encoding="utf-8")
    for name in ("DejaVuSerif.ttf", "LICENSE_DEJAVU"):  # site.css falls back on it
        shutil.copy(Path(matplotlib.get_data_path(), "fonts", "ttf", name), site / "assets")


def _pages_in(navigation: str | list | dict) -> Iterator[str]:
    if isinstance(navigation, str):
        yield navigation
    else:
        for entry in navigation.values() if isinstance(navigation, dict) else navigation:
            yield from _pages_in(entry)


def faults(folder: Path) -> Iterator[str]:
    """Yield the faults of a built project that Zensical lets pass."""
    settings = tomllib.loads((folder / "zensical.toml").read_text(encoding="utf-8"))
    listed = Counter(_pages_in(settings["project"]["nav"]))
    pages = {path.relative_to(folder / "docs").as_posix() for path in (folder / "docs").rglob("*.md")}
    for name in sorted(listed.keys() - pages):
        yield f"{name}: the navigation in zensical.toml lists it, but there is no such page"
    for name in sorted(pages):
        if listed[name] != 1:
            yield f"{name}: the navigation in zensical.toml must list it once"
        built = (folder / "site" / name).with_suffix(".html")
        page = built.read_text(encoding="utf-8")
        yield from (f"{name}: {fault}" for fault in mathml.faults(page))
        for address in re.findall(r'<(?:img|script|link|iframe)\b[^>]*\b(?:src|href)="([^"]*)"', page):
            if not (built.parent / address).is_file():
                yield f"{name}: it loads {address}, which is no file of the site"
        for address in re.findall(r'<a\b[^>]*\bhref="(?!\w+:)([^"#]+)', "".join(mathml.ARTICLE.findall(page))):
            if not (built.parent / address).is_file():
                yield f"{name}: it links to {address}, which does not exist"


def build(root: Path) -> list[str]:
    """Build the manual of the repository `root` into its folder site/, and return the faults in it."""
    paths = os.pathsep.join([str(ROOT), str(ROOT / "docs")])  # for mkdocstrings, and for the extension in mathml.py
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        copy_pages(root, folder)
        command = [sys.executable, "-m", "zensical", "build", "--strict"]
        done = subprocess.run(
            command, cwd=folder, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True
        )
        said = re.sub(r"\x1b\[[\d;]*m", "", done.stdout + done.stderr)  # without its colours
        if done.returncode and "--strict flag" not in said:
            return [said]
        add_offline_files(folder / "site")
        shutil.rmtree(root / "site", ignore_errors=True)
        shutil.copytree(folder / "site", root / "site")
        return [*([said.partition("Traceback")[0]] if done.returncode else []), *faults(folder)]


if __name__ == "__main__":
    if found := build(ROOT):
        sys.exit("\n".join(found))
    print(f"The manual is built. Open {ROOT / 'site' / 'index.html'}")
