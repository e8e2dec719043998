"""Digests of the code of a job's plugins, and of the files that it reads. This module does not import torch.

The modules are found without running them, from each `_target_` through the import statements. What no statement
shows, such as a data file or a module that is loaded by name, is recorded while the job runs.
"""

import ast
import hashlib
import inspect
import itertools
import os
import pkgutil
import site
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import FrameType
from typing import Any

from popctrl.storage.configs import Document, input_files, leaves

Digests = dict[str, str]
_NO_PLUGINS = frozenset({"popctrl", "torch", "__main__", *sys.stdlib_module_names})
# What these open while a plugin waits for them is code or a cache, and no data of the plugin's.
_OPENERS_OF_CODE = ("importlib._bootstrap", "_frozen_importlib", "linecache", "inspect", "popctrl.native", __name__)
_EVENTS = frozenset({"open", "exec", "os.remove", "os.rename"})
_SYSTEM_FOLDERS = ("/etc/", "/proc/", "/sys/")


@dataclass
class _Module:
    """A module's file as it was when Python imported it, and the files that its code has opened since."""

    path: str
    digest: str
    imports: list[str]
    spec: ModuleSpec | None = None  # a reload gives the module a new one
    read: Digests = field(default_factory=dict)
    written: set[str] = field(default_factory=set)


# A process keeps running what it has imported, though the file be edited in the middle of a sweep.
_IMPORTED: dict[str, _Module] = {}
_WATCHED: list["PluginCode"] = []


def target_modules(config: Document) -> list[str]:
    """Return the module of each `_target_` that is a plugin's."""
    names = (str(name).rpartition(".")[0] for key, name in leaves(config).items() if key.endswith("_target_"))
    return [name for name in names if name.partition(".")[0] not in _NO_PLUGINS]


class PluginCode:
    """The modules of a config's plugins: those of its `_target_`s, and the user's modules that they import."""

    def __init__(self, config: Document) -> None:
        pending, seen = target_modules(config), {""}
        packages = {name.partition(".")[0] for name in pending}
        self._inputs = {owner[place] for _, owner, place in input_files(config)}  # the fingerprint covers these
        self._modules: dict[str, _Module] = {}
        self._watched_since = 0.0
        while pending:
            name = pending.pop()
            package = name.partition(".")[0]
            if name in seen or package in _NO_PLUGINS:
                continue
            seen.add(name)
            pending.append(name.rpartition(".")[0])
            spec = _spec(name)
            if spec and spec.has_location and (package in packages or not _is_installed(str(spec.origin))):
                self._modules[name] = module = _module(name, spec)
                pending += module.imports

    def __bool__(self) -> bool:
        return bool(self._modules)

    @property
    def modules(self) -> Digests:
        """A digest of each module, by its name. Comments and layout have no part in it."""
        return {name: self._modules[name].digest for name in sorted(self._modules)}

    def files(self, earlier: Mapping[str, str] | None = None) -> Digests:
        """Return a digest of each file that the modules have read, here or `earlier`, by the path that they gave.

        A file that they also write, move or remove is left out, as it is a log or a cache of their own.
        """
        written = {path for module in self._modules.values() for path in module.written}
        read = dict(earlier or {})
        for module in self._modules.values():
            read |= module.read
        return {path: read[path] for path in sorted(read) if os.path.abspath(path) not in written}

    def changed(self, modules: Mapping[str, str], files: Mapping[str, str]) -> list[str]:
        """Return the modules and files that differ from these stored digests.

        A module that cannot be found is left to the error of its import, which says how to find it.
        """
        edited = [name for name, digest in self.modules.items() if modules.get(name, digest) != digest]
        return edited + [path for path, digest in files.items() if _file_digest(path) != digest]

    def saved_after(self, path: Path) -> list[str]:
        """Return the modules whose files are newer than this one, which is all that a job without digests can tell."""
        then = path.stat().st_mtime
        return [name for name, module in self._modules.items() if os.path.getmtime(module.path) > then]

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Record the files that the modules read within the block."""
        if self:
            _install_audit_hook()
        self._watched_since = time.time()
        _WATCHED.append(self)
        try:
            yield
        finally:
            _WATCHED.remove(self)
            for name, module in self._modules.items():
                module.spec = getattr(sys.modules.get(name), "__spec__", None)
                _IMPORTED[name] = module

    def record(self, path: str, frame: FrameType | None, is_written: bool, is_code: bool) -> None:
        """Record a file that is being used, if one of the modules is on the stack of `frame`."""
        by_path = {module.path: module for module in self._modules.values()}
        while frame is not None and frame.f_code.co_filename not in by_path:
            if not is_code and str(frame.f_globals.get("__name__")).startswith(_OPENERS_OF_CODE):
                return
            frame = frame.f_back
        if frame is None or path in by_path or path in self._inputs or _is_installed(os.path.abspath(path)):
            return
        module = by_path[frame.f_code.co_filename]
        if is_written:
            module.written.add(os.path.abspath(path))
        elif not self._is_made_meanwhile(path) and (digest := _file_digest(path)):
            module.read[path] = digest

    def _is_made_meanwhile(self, path: str) -> bool:
        """Return whether the file changed during the job, as the output of a program that a plugin calls does."""
        with suppress(OSError, ValueError):
            return self._watched_since < os.stat(path).st_ctime <= time.time()
        return False


@cache
def _install_audit_hook() -> None:
    """Have Python report each file that is used. Such a hook cannot be removed, so there is only one."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _EVENTS or not _WATCHED:
            return
        is_code, here = event == "exec", inspect.currentframe()
        is_written = bool(arguments[2] & (os.O_WRONLY | os.O_RDWR)) if event == "open" else not is_code
        paths = [getattr(arguments[0], "co_filename", None)] if is_code else arguments[: 1 + (event == "os.rename")]
        for path, code in itertools.product(paths, filter(None, _WATCHED)):
            if isinstance(path, str | bytes | os.PathLike):
                code.record(os.fsdecode(path), here and here.f_back, is_written, is_code)

    sys.addaudithook(hook)


def _file_digest(path: str) -> str | None:
    """Return a digest of the file, or None if there is none to read."""
    if not os.path.isfile(path) or os.path.abspath(path).startswith(_SYSTEM_FOLDERS):
        return None
    try:
        status = os.stat(path)  # a plugin may open a large file at every step
        return _digest_of_version(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return None


@cache
def _digest_of_version(path: str, *version: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


def _is_installed(path: str) -> bool:
    """Return whether the file belongs to Python, to popctrl or to an installed package."""
    roots = [*site.getsitepackages(), Path(os.__file__).parent, Path(__file__).parents[1]]
    return "site-packages" in Path(path).parts or any(Path(path).is_relative_to(str(root)) for root in roots)


def _spec(name: str) -> ModuleSpec | None:
    """Find a module as `import` would, but without running its parent packages."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    parent, _, last = name.rpartition(".")
    if not parent:
        return find_spec(name)
    folders = getattr(_spec(parent), "submodule_search_locations", None) or ()
    finders = filter(None, map(pkgutil.get_importer, folders))
    return next(filter(None, (finder.find_spec(last) for finder in finders)), None)


def _module(name: str, spec: ModuleSpec) -> _Module:
    if name in _IMPORTED and _IMPORTED[name].spec is spec:
        return _IMPORTED[name]
    path = str(spec.origin)
    try:
        tree = ast.parse(Path(path).read_bytes())
    except (OSError, SyntaxError, ValueError):  # a compiled extension, or a mistake that its import will name
        return _Module(path, _file_digest(path) or "", [])
    package = name if spec.submodule_search_locations is not None else name.rpartition(".")[0]
    return _Module(path, hashlib.sha256(ast.unparse(tree).encode()).hexdigest()[:12], list(_imports(tree, package)))


def _imports(tree: ast.AST, package: str) -> Iterable[str]:
    """Yield what may be a module in each import statement, those within functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                source = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{source}.{alias.name}" for alias in node.names)
