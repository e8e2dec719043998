"""From LLVM's text to a function that this process can call. Only this file knows llvmlite."""

import ctypes
import ctypes.util
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from popctrl.native.graph import LIBRARY, Unsupported

SWITCH = "POPCTRL_NATIVE"  # the environment variable that turns compiling off, if it is 0
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_int64] * 4, ctypes.c_void_p, ctypes.c_void_p)


@dataclass(frozen=True)
class Host:
    """The processor of this machine, with the number of doubles in one of its vectors."""

    llvm: Any
    cpu: str
    features: str
    lanes: int


@dataclass(frozen=True)
class Code:
    function: Callable[[bytes, int, int, int, int, int, int], None]
    passes: int  # the address by which another kernel calls this one as its subroutine
    engine: object  # owns the function's memory


@cache
def is_switched_off() -> bool:
    """Return whether the environment turns compiling off. It is read once, as that takes longer than most kernels."""
    return os.environ.get(SWITCH) == "0"


@cache
def _host() -> Host | str:
    """Set up llvmlite. Return the host, or the reason why llvmlite does not work."""
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        # LLVM ends the process at a name that it cannot find, so each is looked up first.
        library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        for name in LIBRARY:
            llvm.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
        features = llvm.get_host_cpu_features()
        return Host(llvm, llvm.get_host_cpu_name(), features.flatten(), 8 if features.get("avx512f") else 4)
    except Exception as error:  # a missing or broken binary package fails in many ways
        return f"cannot be compiled, as llvmlite does not work here ({type(error).__name__}: {error})"


def host() -> Host:
    found = _host()
    if isinstance(found, str):
        raise Unsupported(found)
    return found


@lru_cache(maxsize=128)
def compiled(text: str, is_optimised: bool) -> Code:
    """Return the machine code of this LLVM IR. Optimising takes several times as long, and changes no result."""
    here = host()
    try:
        target = here.llvm.Target.from_triple(here.llvm.get_process_triple())
        machine = target.create_target_machine(cpu=here.cpu, features=here.features, opt=int(is_optimised), jit=True)
        module = here.llvm.parse_assembly(text)
        module.verify()
        engine = here.llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return Code(_SIGNATURE(engine.get_function_address("kernel")), engine.get_function_address("passes"), engine)
    except RuntimeError as error:
        raise Unsupported(f"cannot be compiled, as llvmlite fails on it ({error})") from None
