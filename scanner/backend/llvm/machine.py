"""This processor: what it can do, compiling for it, and running the result."""

import platform
import sys
import threading
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

_lock = threading.Lock()


class Processor(NamedTuple):
    name: str
    features: str
    llvm: tuple[int, ...]

    @property
    def has_avx512(self) -> bool:
        return "+avx512dq" in self.features.split(",")

    @property
    def vector_bytes(self) -> int:
        return 64 if self.has_avx512 else 32


@cache
def this_processor() -> Processor | None:
    """None unless it is of the kind on which this code is tested."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return None
    try:
        llvm = _llvm()
    except (ImportError, OSError, RuntimeError):
        return None
    features = llvm.get_host_cpu_features()
    if not (features.get("avx2") and features.get("fma")):
        return None
    return Processor(llvm.get_host_cpu_name(), features.flatten(), llvm.llvm_version_info)


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.load_library_permanently("libm.so.6")
    return binding


def _target(processor: Processor) -> Any:
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    # The linker can put code and constants over 2 GB apart, which only the large model reaches.
    return target.create_target_machine(
        processor.name, processor.features, opt=2, reloc="static", codemodel="large", jit=True
    )


def _optimised(assembly: str, target: Any) -> Any:
    llvm = _llvm()
    module = llvm.parse_assembly(assembly, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    # The intermediate form is tidy already. LLVM's usual passes would double the compile time,
    # and the code would be no faster.
    passes = llvm.create_new_module_pass_manager()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return module


def compile_(assembly: str, processor: Processor) -> bytes:
    """An object file."""
    with _lock:
        target = _target(processor)
        module = _optimised(assembly, target)
        # LLVM's scheduler would undo the interleaving. The switch is global, and Numba's too.
        _llvm().set_option("scanner", "-enable-misched=false")
        try:
            return target.emit_object(module)
        finally:
            _llvm().set_option("scanner", "-enable-misched=true")


class Loaded(NamedTuple):
    addresses: list[int]
    linker: object  # it owns the memory that the code is in


def load(code: bytes, symbols: Iterable[str], processor: Processor) -> Loaded:
    with _lock:
        llvm = _llvm()
        linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(processor))
        linker.add_object_file(llvm.ObjectFileRef.from_data(code))
        linker.finalize_object()
        return Loaded(list(map(linker.get_function_address, symbols)), linker)
