"""Chaos control, as a function from a map to a map. The gains are ordinary parameters.

Hybrid control takes α f(x) + (1 - α) x (Luo, Chen, Wang and Fang 2003, Chaos, Solitons and Fractals
18, 775). It moves each multiplier μ to 1 + α (μ - 1), which for a small α is inside the unit circle
if Re μ < 1. Exponential control multiplies each variable's image by exp(-s (x - x*)), as in Elsayed
and Din's paper under `jobs/papers`. Neither moves the equilibrium x*.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from scanner.common.errors import InputError
from scanner.common.tables import as_choice, as_table, as_texts, canonical_name
from scanner.model.expression import as_expression
from scanner.model.map import Map, as_state
from scanner.model.memory import refuse_memory

if TYPE_CHECKING:
    from jax import Array

_KINDS = ("hybrid", "exponential")


def controlled(model: Map, given: object) -> Map:
    """The map under the control that a job's [control] table describes."""
    table = as_table(given, "[control]", ("kind", "gains"))
    if "kind" not in table:
        raise InputError('[control] needs kind = "hybrid" or kind = "exponential".')
    refuse_memory(model, "[control]", "Write the control into its equations.")
    if model.flow:
        raise InputError(
            "[control] is for maps. Write a flow's control into its equations or pulse."
        )
    kind = as_choice(table["kind"], "control kind", _KINDS)
    gains = _gain_names(model, kind, table.get("gains"))
    if model.clocks and kind == "exponential":
        raise InputError(
            'a forced map has no equilibrium to aim at. Use kind = "hybrid" under [control].'
        )
    if model.sites and kind == "exponential":
        raise InputError('a model with sites takes only kind = "hybrid" under [control].')
    aims = tuple(f"{name}*" for name in model.variables) if kind == "exponential" else ()
    neutral = dict.fromkeys(gains, 0.0 if aims else 1.0)

    def step(state: tuple["Array", ...], parameters: Mapping[str, "Array"]) -> list["Array"]:
        import jax.numpy as jnp

        images = as_state(model.step(state, parameters))
        for row, (x, name) in enumerate(zip(state, model.fielded, strict=False)):
            if aims:
                gain, aim = parameters[gains[row]], parameters[aims[row]]
                images[row] = jnp.exp(-gain * (x - aim)) * images[row]
            elif name not in model.clocks:
                alpha = parameters[gains[0]]
                images[row] = alpha * images[row] + (1 - alpha) * x
        return images

    added = neutral | dict.fromkeys(aims, 0.0)
    return replace(
        model,
        step=step,
        parameters=(*model.parameters, *added),
        defaults={**model.defaults, **{n: as_expression(v, "[control]") for n, v in added.items()}},
        tables={**model.tables, "control": {"kind": kind, "gains": gains}},
        neutral={} if model.clocks else neutral,  # control does move a forced cycle
        aims=aims,
        used_names=None if model.used_names is None else model.used_names | set(gains),
    )


def _gain_names(base: Map, kind: str, given: object) -> list[str]:
    usual = ["alpha"] if kind == "hybrid" else [f"s{i + 1}" for i in range(len(base.shown))]
    names = as_texts(usual if given is None else given, "[control] gains")
    gains = list(dict.fromkeys(canonical_name(name, "[control] gains") for name in names))
    if len(gains) != len(usual):
        raise InputError(f"{kind} control of this model has {len(usual)} gain(s); name each once.")
    for name in gains:
        if name in base.parameters + base.variables:
            raise InputError(
                f"the control gain '{name}' is already a name in the model. "
                'Give the gains other names, as in gains = ["gain"] under [control].'
            )
    return gains
