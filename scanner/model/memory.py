"""What fractional maps and delay equations share: what they cannot do, and their valid values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scanner.common.errors import InputError
from scanner.model.map import Map

FRACTIONAL, DELAYED = "a fractional map", "a delay equation"


def left_out(what: str, remedy: str = "") -> InputError:
    listed = "The guide to models with memory lists what they lack."
    return InputError(f"the scanner does not support {what}. {remedy or listed}")


def refuse_any(kind: str, features: Mapping[str, object]) -> None:
    for name in filter(features.get, features):
        raise left_out(f"{name} in {kind}")


def refuse_memory(model: Map, what: str, remedy: str = "") -> None:
    if model.has_memory:
        raise left_out(f"{what} for {FRACTIONAL if model.orders else DELAYED}", remedy)


def check_memory(model: Map, values: Mapping[str, Any], precision: str) -> None:
    if precision != "float64":
        refuse_memory(model, precision, "Its memory needs the digits of float64.")
    for names, most, rule in (
        (model.orders, 1, "An order must be above 0, and at most 1."),
        (model.delays, np.inf, "A delay must be above 0."),
    ):
        for name in names:
            value = np.ravel(values[name])
            if (wrong := value[~((value > 0) & (value <= most))]).size:
                raise InputError(
                    f"the {name[1:-1]} reaches {wrong[0]:g}. {rule} Narrow its axis, or change it."
                )
