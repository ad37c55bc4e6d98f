"""What a name in an equation stands for, and what to say about one that stands for nothing."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from scanner.common.errors import shorten, suggest
from scanner.model.operations import FUNCTIONS
from scanner.model.printing import Instruction

STEP_NAMES = ("n", "t")
IMAGINARY_NAMES = ("i", "j", "I")
DRAWS = ("rand", "randn")
BRANCHING = ("piecewise", "Piecewise", "Which")

# As NumPy, MATLAB, R and Mathematica spell them. Mathematica's capitals alone need no entry.
_SPELLINGS = {
    "if": "ifelse IfElse",
    "pow": "power Power",
    "abs": "fabs absolute",
    "max": "maximum",
    "min": "minimum",
    "ceil": "ceiling Ceiling",
    "sign": "sgn",
    "cbrt": "CubeRoot",
    "log2": "log_2",
    "log10": "log_10",
    "lgamma": "gammaln loggamma LogGamma",
    "heaviside": "HeavisideTheta",
    "unitstep": "UnitStep heav",
    "re": "real",
    "im": "imag",
    "conj": "conjugate Conjugate",
    "arg": "angle",
    "rand": "random RandomReal",
    "randn": "standard_normal",
    **{
        f"arc{name}": f"Arc{name.title()}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}
BUILT_IN = (
    {name.title(): name for name in FUNCTIONS}
    | {name: name for name in (*FUNCTIONS, *DRAWS, *BRANCHING)}
    | {spelling: name for name, others in _SPELLINGS.items() for spelling in others.split()}
)

_INSTEAD = {
    "uniform": "Write a + (b - a)*rand().",
    "normal": "Write mean + deviation*randn().",
    "gauss": "Write mean + deviation*randn().",
    **dict.fromkeys(
        ("sum", "Sum"), "Write its terms out; or declare [model] indices, and write sum(j, ...)."
    ),
    **dict.fromkeys(("mean", "std"), "It runs over sites, and so needs [model] indices."),
    "rem": "mod(a, b) takes the sign of b; for the sign of a, write sign(a)*mod(abs(a), b).",
    "FractionalPart": "frac(x) is x - floor(x), which is the same for a positive x.",
}
_INSTEAD["fmod"] = _INSTEAD["rem"]


class WholeAxis(tuple[int, ...]):
    """The ascending values of an axis that could be a map's delay."""


@dataclass(frozen=True)
class Scope:
    """The names that a model's equation can use. Other expressions are parsed without one."""

    known: Collection[str] = ()  # all that the job or the model defines, but for functions
    variables: Collection[str] = ()
    terms: Collection[str] = ()  # of [model.let]
    functions: Mapping[str, int] = field(default_factory=dict)  # with their numbers of arguments
    whole_numbers: Mapping[str, int] = field(default_factory=dict)  # parameters fit for a delay
    index: str = "n"  # the letter on the left of the equation,
    ahead: int = 1  # and what is added to it there
    complex: Collection[str] = ()  # of the variables
    indices: Collection[str] = ()
    arrays: Mapping[str, int] = field(default_factory=dict)  # with their numbers of indices
    frozen: set[str] = field(default_factory=set)  # collects the parameters that stand in an index
    # The values of each axis that is fit for a map's delay.
    delay_axes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    # In a flow, this collects the variable and the delay of each value such as x(t - tau).
    lags: dict[str, tuple[str, tuple[Instruction, ...]]] | None = None

    def spelling(self, name: str) -> str:
        """LaTeX writes a1 as a_1."""
        joined = name.replace("_", "")
        return joined if name not in self.known and joined in self.known else name


def at_lag(variable: str, lag: int) -> str:
    """The name of a variable's value so many steps ago. Its new value has a lag of -1."""
    return f"{variable}[n{-lag:+d}]" if lag else variable


def lag_of(name: str) -> tuple[str, int]:
    variable, _, index = name.partition("[n")
    return variable, -int(index[:-1] or 0)


def explain_function(name: str, own: Collection[str]) -> str:
    advice = _INSTEAD.get(name) or (
        f'Define it under [model.let], as in "{name}(u)" = "u*(1 - u)"; '
        "or, if it is a factor, give it a value under [parameters]."
    )
    # Any two short names look alike.
    likely = (
        suggest(name, [*FUNCTIONS, *DRAWS, *own]) if len(name) > 2 and name not in _INSTEAD else ""
    )
    return " ".join(filter(None, [f"unknown function {shorten(name)}.", likely, advice]))


def explain_name(name: str, known: Collection[str], remedy: str) -> str:
    offered = [other for other in known if other.isidentifier()]
    if name in BUILT_IN and name != "gamma":
        advice = f"The function needs its argument in brackets, as in {name}(x)."
    elif name.endswith(("_bar", "_hat", "_tilde", "_star")):
        advice = "A letter with an accent or a star is a name of its own."
    elif name in IMAGINARY_NAMES:
        advice = 'The imaginary unit needs a complex variable, as in complex = ["z"] under [model].'
    elif name in STEP_NAMES:
        advice = "The step, or a flow's time t, can stand only in an equation or under [model.let]."
    elif name[-2:] in ("_n", "_t") and not as_product(name, known):
        advice = "A variable needs an equation of its own; for noise, write rand() or randn()."
    else:
        advice = suggest(name, offered)
    if name not in BUILT_IN and (factors := as_product(name, known)):
        advice += (
            f" It has two readings: one name, or the product {'*'.join(factors)}. "
            "For the product, put * or a space between its factors."
        )
    return " ".join(filter(None, [f"unknown name {shorten(name)}.", advice.strip(), remedy]))


def as_product(name: str, known: Collection[str]) -> list[str]:
    """Known names that spell it when joined, each perhaps with the subscript n or t."""
    endings: dict[int, list[str]] = {len(name): []}
    for start in reversed(range(len(name)) if len(name) <= 64 else ()):
        for stop in list(endings):
            part = name[start:stop]
            if (
                part in known
                or part in ("pi", *STEP_NAMES)
                or (part[-2:] in ("_n", "_t") and part[:-2] in known)
            ):
                endings[start] = [part, *endings[stop]]
                break
    return endings[0] if len(endings.get(0, ())) > 1 else []
