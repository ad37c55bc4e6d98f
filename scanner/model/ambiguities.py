"""Text that would parse, but that its author may well have meant otherwise.

These are the cases that show in the spelling. The parser finds those that lie in the grammar.
"""

import re
from collections.abc import Iterator

_D = r"(?:d|\\mathrm\{d\}|\\text\{d\}|\\partial)"
_GROUP = r"(?:[\w.]+|\([^()]*\))"
_PATTERNS = {
    r"(?<=\w)\*\s+[-+]\s": "this star has two readings: a product, or a mark on the name. Write "
    "x*(-y) for the one, and x^* or x_star for the other.",
    r"\^(?:\+\s|[-+]\s*[-+])": "this sign has two readings: that of an exponent, or a positive or "
    "negative part. Write x^(+a) for the one, and max(x, 0) for the other.",
    r"(?<![\w.^_])[0-9]+ ?(?:[¼-¾⅐-⅞]|\\[dt]?frac *(?:\{[0-9]+\}\{[0-9]+\}|[0-9]{2}))": "this has "
    "two readings, a mixed number and a product. Write 2.5, or 2*(1/2).",
    r"(?<![\w.])[0-9.]+\\?%\s": "this has two readings, a percentage and a remainder. Write 5/100, "
    "or mod(5, x).",
    r"(?<![\w)\]}])[²³⁴-⁹ⁿ]√": "write a higher root as cbrt(x) or x^(1/3).",
    rf"\.\^\s*-?{_GROUP}\s*\.?\^": "MATLAB takes these powers from the left, and most others from "
    "the right. Write (a^b)^c or a^(b^c).",
    r"(?<![\w.])[0-9]+\.[0-9]*[dD][-+][0-9]": "this has two readings, a power of ten and a product "
    "with d. Write 1.0e-3, or 1.0*d - 3.",
    rf"\\[dt]?frac\s*\{{\s*{_D}[^{{}}+*-]+\}}\s*\{{\s*{_D}\s*t\s*\}}": "a derivative can stand "
    "only on the left. To use a rate twice, name it under [model.let].",
    r"^\s*(?:\\left)?\\\{(?:(?!\\[{}]).)*\\\}[\s.,;]*$": "braces round the whole have two "
    "readings, brackets and the fractional part. Leave them out, or write frac(...).",
    r"HeavisideTheta\[[^\[\]()]*,": "write a step of two arguments as a product of two steps.",
    r"\brandom\.(?!rand|standard_normal)": "the only random numbers are rand() and randn(). For "
    "another range, write a + (b - a)*rand(), or mean + deviation*randn().",
    r"(?<=\w)\[\[\s*[0-9]+\s*\]\]|(?<=\w)\[\s*-\s*[0-9]+\s*\]": "this looks like an element of a "
    "list. Give each element a name, such as x1; for a product, write *.",
}
_COMPILED = [(re.compile(pattern), message) for pattern, message in _PATTERNS.items()]
_LEFT_DIVISION = re.compile(r"(?<=[\w)])\\[A-Za-z](?![A-Za-z])")


def ambiguities(text: str) -> Iterator[tuple[int, str]]:
    """Yields the position of each, with a message."""
    for pattern, message in _COMPILED:
        if match := pattern.search(text):
            yield match.start(), message
    if "*" in text and (match := _LEFT_DIVISION.search(text)):
        yield match.start(), "write MATLAB's a\\b as b/a."
