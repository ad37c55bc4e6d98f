"""Single values of the intermediate form, as expressions of OpenCL C 1.2."""

import math
from collections.abc import Sequence

import numpy as np

from scanner.backend.ir.form import Memory, Value
from scanner.backend.kernels import Layout

TYPES = {
    **{"float64": "double", "float32": "float", "bool": "bool"},
    **{"int64": "long", "int32": "int", "int16": "short", "int8": "char"},
}
_SIGNS = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|"},
    **{"xor": "^", "shl": "<<", "ashr": ">>", "lshr": ">>"},
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="},
}
_UNSIGNED = ("add", "sub", "mul", "shl", "lshr")  # a signed overflow is undefined in C
WARP = 32  # threads whose work arrays are interleaved, so that they load neighbouring words
_FUNCTIONS = {"abs": "fabs", "roundeven": "rint"}  # the others keep their names


def literal(value: Value) -> str:
    number, kind = value.detail, TYPES[value.element]
    if not value.is_float:  # the least number has no positive twin to negate
        return f"({kind})({number + 1:d}L - 1)" if number < 0 else f"({kind}){number:d}L"
    if math.isfinite(number):
        return f"({number.hex()}{'f' * (kind == 'float')})"
    if kind == "float":
        return f"as_float({int(np.float32(number).view(np.uint32)):#x}U)"
    return f"as_double({int(np.float64(number).view(np.uint64)):#x}UL)"


def expression(value: Value, given: Sequence[str], shared: Sequence[Layout]) -> str:
    """`given` are the names of its operands, and `shared` the kernel's shared arguments."""
    operation, kind = value.operation, TYPES[value.element]
    if operation in _UNSIGNED and not value.is_float:
        left, right = (f"(u{kind}){operand}" for operand in given)
        return f"({kind})({left} {_SIGNS[operation]} {right})"
    if operation in _SIGNS:
        return f" {_SIGNS[operation]} ".join(given)
    match operation:
        case "load" if value.detail.kind == "shared" and not shared[value.detail.number].shape:
            return f"shared{value.detail.number}"
        case "load":
            return entry(value.detail, given[0])
        case "across" | "rounded":  # a thread's only company is itself
            return given[0]
        case "neg":
            return f"-{given[0]}" if value.is_float else f"({kind})-(u{kind}){given[0]}"
        case "select":
            return "{} ? {} : {}".format(*given)
        case "min" | "max":
            return "{0} {2} {1} ? {0} : {1}".format(*given, "<" if operation == "min" else ">")
        case "bitcast":
            return f"as_{kind}({given[0]})"
        case "convert" if value.operands[0].is_float and not value.is_float:
            return f"isnan({given[0]}) ? 0 : convert_{kind}_sat({given[0]})"
        case "convert":
            return f"({kind}){given[0]}"
    function = value.detail if operation == "library" else _FUNCTIONS.get(operation, operation)
    return f"{function}({', '.join(given)})"


def entry(memory: Memory, place: str) -> str:
    """Names a place in any memory but a result."""
    match memory.kind:
        case "argument":
            return f"column{memory.number}[{place} * pitch + source]"
        case "shared":
            return f"shared{memory.number}[{place}]"
        case "table":
            return (
                f"((__global const {TYPES[memory.element]} *)(tables + {memory.number}))[{place}]"
            )
    start = f"(__global {TYPES[memory.element]} *)(work + {memory.number * WARP})"
    return f"({start} + lane)[{place} * {WARP}]"


def to_bits(name: str, element: str) -> str:
    """Any value as a `ulong`, from which `from_bits` recovers it exactly."""
    return {"float64": "as_ulong({})", "float32": "as_uint({})"}.get(element, "{}").format(name)


def from_bits(name: str, element: str) -> str:
    forms = {"float64": "as_double({})", "float32": "as_float((uint){})"}
    return forms.get(element, f"({TYPES[element]}){{}}").format(name)
