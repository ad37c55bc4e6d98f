"""Fusing a product into the sum that alone uses it, which saves an instruction and a rounding.

LLVM could do this, but of two products it might choose one in a block's first vector and the other
in its second. A cell's last bits would then depend on its place.
"""

import re
from collections import Counter
from collections.abc import Iterator

from scanner.native.assembly import EACH, NAME, Function

_ARITHMETIC = re.compile(r"  (\S+) = (fmul|fadd|fsub) (<.*?>|\w+) (.+), (.+)")


def contracted(f: Function) -> Iterator[str]:
    mentions = Counter(NAME.findall("\n".join(f.lines)))
    products: dict[str, tuple[str, str]] = {}
    for line in f.lines:
        parts = _ARITHMETIC.fullmatch(line)
        if parts is None:
            yield line
            continue
        result, operation, kind, left, right = parts.groups()
        if operation == "fmul":
            if mentions[result] == 2:  # here, and one use
                products[result] = (left, right)
            yield line
        elif left in products or right in products:
            # Negate the term, or else a factor of the product, that is subtracted.
            operands = [*products[left], right] if left in products else [*products[right], left]
            if operation == "fsub":
                place = 2 if left in products else 0
                negated = result.partition(".")[0] + "n" + f".{EACH}" * (EACH in operands[place])
                yield f"  {negated} = fneg {kind} {operands[place]}"
                operands[place] = negated
            name = f"{kind} @llvm.fma.{_suffix(kind)}"
            f.declarations[f"declare {name}({kind}, {kind}, {kind})"] = None
            yield f"  {result} = call {name}({', '.join(f'{kind} {x}' for x in operands)})"
        else:
            yield line


def _suffix(kind: str) -> str:
    return (
        re.sub(r"<(\d+) x (\w+)>", r"v\1\2", kind).replace("double", "f64").replace("float", "f32")
    )
