"""One spelling for each name, whether it was typed as `theta1` or pasted as `θ₁`."""

import re
import unicodedata

from scanner.common import limits
from scanner.common.errors import InputError, shorten

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
_LOWER_CASE = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
GREEK = _LOWER_CASE | {name.title(): letter.upper() for name, letter in _LOWER_CASE.items()}
_SPELLED_OUT = str.maketrans(
    {letter: name for name, letter in GREEK.items()} | {"ς": "sigma", "∆": "Delta"}
)

MINUS_SIGNS = "−–—‐‑‒﹣－"


def spell_out(text: str) -> str:
    """Undo mathematical typography (italics, subscripts, ligatures) and name Greek letters."""
    return unicodedata.normalize("NFKC", text).translate(_SPELLED_OUT)


def is_invisible(character: str) -> bool:
    """Zero-width spaces, soft hyphens and the like, which ride along with copied text."""
    return unicodedata.category(character) == "Cf"


def canonical_name(raw: object, where: str) -> str:
    text = raw if isinstance(raw, str) else ""
    name = spell_out("".join(c for c in text if not is_invisible(c))).strip()
    if not re.fullmatch(r"[^\W\d]\w*", name) or len(name) > limits.NAME_CHARACTERS:
        raise InputError(
            f"{shorten(raw)} in {where} is not a name. Use up to {limits.NAME_CHARACTERS} "
            "letters, digits and underscores, starting with a letter."
        )
    return name
