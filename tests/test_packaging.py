"""`pyproject.toml` lists packages and data files by hand. What it forgets is missing only from a wheel."""

import tomllib
from importlib.metadata import requires

from packaging.requirements import Requirement
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
SETUP = PROJECT["tool"]["setuptools"]


def test_every_package_is_listed():
    found = [".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("popctrl/**/__init__.py")]
    assert sorted(SETUP["packages"]) == sorted([*found, "popctrl.conf"])


def test_the_oldest_sqlalchemy_allowed_suits_what_optuna_imports():
    def of_sqlalchemy(lines):
        return next(each.specifier for each in map(Requirement, lines) if each.name.lower() == "sqlalchemy")

    ours = of_sqlalchemy(PROJECT["project"]["optional-dependencies"]["optuna"])
    (floor,) = (clause.version for clause in ours if clause.operator == ">=")
    assert floor in of_sqlalchemy(requires("alembic")) & of_sqlalchemy(requires("optuna"))


def test_every_data_file_is_listed():
    patterns = [f"{name.replace('.', '/')}/{each}" for name, globs in SETUP["package-data"].items() for each in globs]
    listed = {path for pattern in patterns for path in ROOT.glob(pattern)}
    assert {path for path in ROOT.glob("popctrl/**/*.*") if path.suffix not in (".py", ".pyc")} == listed
