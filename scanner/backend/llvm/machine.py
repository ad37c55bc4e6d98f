"""This processor: what it can do, compiling for it, and running the result."""

import platform
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from scanner.common.errors import Obstacle

_ARM, _X86 = ("aarch64", "arm64"), ("x86_64", "amd64")
_MATH_LIBRARIES = {"linux": "libm.so.6", "win32": "ucrtbase.dll"}  # elsewhere it is loaded already
_lock = threading.Lock()


class Processor(NamedTuple):
    name: str
    features: str
    llvm: tuple[int, ...]
    triple: str  # LLVM's name for the architecture and the system

    @property
    def is_arm(self) -> bool:
        return self.triple.startswith(_ARM)

    @property
    def has_avx512(self) -> bool:
        return "+avx512dq" in self.features.split(",")

    @property
    def instructions(self) -> str:
        return "NEON" if self.is_arm else "AVX-512" if self.has_avx512 else "AVX2"

    @property
    def vector_bytes(self) -> int:
        """NEON has twice as many registers as AVX2, of half the width, so it takes AVX2's blocks
        with each vector in a pair of registers."""
        return 64 if self.has_avx512 else 32


@cache
def this_processor() -> Processor | None:
    """Is None where `shortcoming` tells why there is no native code."""
    if platform.machine().lower() not in (*_ARM, *_X86):
        return None
    try:
        llvm = _llvm()
    except (ImportError, OSError, RuntimeError):
        return None
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on every system; the name implies them
        features = llvm.get_host_cpu_features().flatten()
    found = Processor(
        llvm.get_host_cpu_name(), features, llvm.llvm_version_info, llvm.get_process_triple()
    )
    return found if found.is_arm or {"+avx2", "+fma"} <= set(features.split(",")) else None


def shortcoming() -> Obstacle:
    """Explains why `this_processor` is None."""
    try:
        _llvm()
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0]
        return Obstacle(
            f"native code needs llvmlite, which does not load ({cause:.200})",
            "Run 'pip install --force-reinstall llvmlite'",
        )
    return Obstacle(
        "native code needs a 64-bit Arm processor, or an x86-64 one with AVX2 and FMA",
        "On a Mac with Apple silicon, use a Python built for it. In a virtual machine, have the "
        "host's processor passed through",
    )


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    if sys.platform in _MATH_LIBRARIES:
        binding.load_library_permanently(_MATH_LIBRARIES[sys.platform])
    return binding


def _target(processor: Processor) -> Any:
    # The linker can put code and constants over 2 GB apart, which only the large code model
    # reaches. "jitdefault" is that model, and on Windows also the object format that can be linked.
    return (
        _llvm()
        .Target.from_triple(processor.triple)
        .create_target_machine(
            *(processor.name, processor.features),
            opt=2,
            reloc="default" if processor.is_arm else "static",
            codemodel="jitdefault",
            jit=True,
        )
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


def load(objects: Iterable[bytes], symbols: Iterable[str], processor: Processor) -> Loaded:
    with _lock:
        llvm = _llvm()
        linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(processor))
        for code in objects:
            linker.add_object_file(llvm.ObjectFileRef.from_data(code))
        linker.finalize_object()
        return Loaded(list(map(linker.get_function_address, symbols)), linker)
