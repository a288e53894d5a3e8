"""LLVM for this processor: turning a module into an object file, and loading that.

``NUMBA_CPU_NAME`` and ``NUMBA_CPU_FEATURES`` choose another processor, as they do for numba.
"""

import os
from typing import Any

import llvmlite
from llvmlite import binding

from napari_gfc.runtime.forks import wait_at_fork

# llvmlite calls LLVM under one private lock, which numba may hold on another thread.
_LOCK = binding.ffi.lib._lock
with _LOCK:  # Raises if it is a lock no longer.
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
wait_at_fork(_LOCK)
binding.check_jit_execution()  # SELinux, for one, can forbid executable memory.


def _features(cpu: str) -> str:
    if (chosen := os.environ.get("NUMBA_CPU_FEATURES")) is not None:
        return chosen
    try:
        return "" if cpu == "generic" else binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system. The name implies them too.
        return ""


_TRIPLE = binding.get_process_triple()
_CPU = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()

FEATURES = _features(_CPU).split(",")
"""The features of the processor that loops are compiled for, such as ``+avx``."""

IS_X86 = _TRIPLE.startswith("x86")

TARGET = llvmlite.__version__, binding.llvm_version_info, _TRIPLE, _CPU, sorted(FEATURES)
"""All that the machine code of a given module depends on."""


def object_file(source: str, *, unroll: bool, level: int) -> bytes:
    """Optimise and compile a module in LLVM's assembly language, at a `level` from 1 to 3."""
    machine = _target_machine(level)
    with binding.create_context() as context, binding.parse_assembly(source, context) as module:
        module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
        module.verify()  # LLVM may end the process over an invalid module.
        tuning = binding.create_pipeline_tuning_options(speed_level=level)
        tuning.loop_vectorization = tuning.loop_interleaving = False  # Loops come vectorised.
        tuning.loop_unrolling = unroll
        builder = binding.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
        return machine.emit_object(module)


def load(code: bytes, name: str) -> tuple[int, Any]:
    """Load an object file. Returns a function's address, and the object that keeps it in memory."""
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(name)):
        raise OSError(f"LLVM did not load the function {name!r}")
    return address, engine


def _target_machine(level: int = 3) -> Any:
    """A new one each time, since an engine takes ownership of it."""
    return binding.Target.from_triple(_TRIPLE).create_target_machine(
        _CPU, ",".join(FEATURES), opt=level, reloc="static" if IS_X86 else "default", jit=True
    )
