"""Compiling LLVM IR to machine code and loading it into this process, by means of llvmlite.

llvmlite is optional, so it is imported only when it is needed. Compiled code is cached both in
memory and on disk (see ``disk``).
"""

from __future__ import annotations

import functools
import importlib
import threading
from typing import NamedTuple

from . import disk

_OLDEST_LLVM = 18
MISSING = 'llvmlite is missing or too old. Install "llvmlite>=0.45" with pip or from conda-forge'
_compiling = threading.Lock()


class Compiled(NamedTuple):
    """The addresses of compiled functions. They stay valid as long as ``engine`` is referenced."""

    addresses: tuple[int, ...]
    engine: object


def is_available() -> bool:
    """Return whether a recent enough llvmlite can be imported."""
    try:
        return importlib.import_module("llvmlite.binding").llvm_version_info[0] >= _OLDEST_LLVM
    except (ImportError, OSError):
        return False


def compiled(source: str, *names: str) -> Compiled:
    """Compile the LLVM IR ``source``, and return the addresses of the functions ``names``."""
    # The main process has already checked for llvmlite, but an `executor`'s workers may lack it.
    if not is_available():
        raise RuntimeError(
            f"A worker cannot compile the kernel, since there {MISSING} on each worker; or leave "
            "out executor=."
        )
    with _compiling:
        return _compiled(source, names)


def register_width() -> int:
    """Return the number of float64 values per vector register: 8 with AVX-512, else taken as 4."""
    return 8 if "+avx512f" in _processor()[2] else 4


@functools.cache
def _processor() -> tuple[str, str, str]:
    """Initialise LLVM, and return this machine's target triple, CPU name and CPU features."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot detect the features on every system.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@functools.lru_cache(maxsize=128)
def _compiled(source: str, names: tuple[str, ...]) -> Compiled:
    import llvmlite.binding as llvm

    triple, cpu, features = _processor()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)

    def build() -> bytes:
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = triple, str(machine.target_data)
        return machine.emit_object(module)

    code = disk.kept(f"{llvm.llvm_version_info} {triple} {cpu} {features}\n{source}", build)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Compiled(tuple(map(engine.get_function_address, names)), engine)
