"""A Caputo difference map as an ordinary map of more variables.

With g = f(x) - x, the map of order ν is x(n) = x(0) + Σ w(n - j) g(j - 1), where w(k) is
Γ(k + ν)/(Γ(ν) k!). By Euler's beta integral,

    w(k) = sin(πν)/π ∫ exp(-k u) (exp(u) - 1)^-ν du,  for u from 0 to infinity.

The trapezoidal rule in log u turns that into a sum of exponentials (Beylkin and Monzón 2010,
doi:10.1016/j.acha.2009.08.011). Each is a *mode*: a variable that gains a share of g in every step,
and loses a fixed share of itself. So a step's cost does not depend on its number. The nodes are the
same for all orders. Those beyond the slowest are lumped, with their sum and their mean rate kept.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from scanner.common import limits
from scanner.common.errors import InputError
from scanner.model.expression import Expression, as_expression
from scanner.model.lowering import Form
from scanner.model.map import Map
from scanner.model.memory import FRACTIONAL, refuse_any

HORIZON, WEIGHT_ERROR = 10**6, 1e-7  # for so many steps, no w(k) has a greater relative error
_SPACING = 0.47
_RATES = 16 * np.exp(-_SPACING * np.arange(50))
LOSSES = np.append(1, -np.expm1(-_RATES))  # the first mode makes w(0) exact
MODES = len(LOSSES)


def gains(orders: Any, xp: Any) -> Any:
    """Returns each mode's share of g, on a new second axis."""
    orders, column = orders[:, None], (-1, *[1] * (orders.ndim - 1))
    rates, rest = _RATES.reshape(column), 1 - orders
    scale = _SPACING / np.pi * xp.sin(np.pi * xp.minimum(orders, rest))
    found = scale * rates * xp.exp(-orders * np.log(np.expm1(rates)))
    slowest = found[:, -1:]
    beyond = xp.where(rest > 0, slowest / xp.expm1(_SPACING * xp.where(rest > 0, rest, 1)), 1)
    first = 1 - found.sum(axis=1, keepdims=True) - beyond
    last = slowest * (1 + 1 / xp.expm1(_SPACING * (1 + rest)))
    return xp.concatenate([first, found[:, :-1], last], axis=1)


def remembering(state: Any, image: Any, modes: Any, shares: Any) -> tuple[Any, Any]:
    """Turns the ordinary map's image into the next state, and returns the next modes too."""
    losses = LOSSES.reshape(-1, *[1] * (state.ndim - 1))
    following = (1 - losses) * modes + shares * (image - state)[:, None]
    return image - (losses * modes).sum(axis=1), following


def with_orders(model: Map, form: Form, orders: Mapping[str, Expression], has_sites: bool) -> Map:
    """Its step stays that of the ordinary map. `backend/compiler/fractional.py` adds the memory."""
    features = {
        "noise": form.is_noisy,
        "forcing, or the step's number,": form.has_time,
        "delays": form.delays,
        "complex variables": form.complex,
        "variables that wrap": model.circles,
        "sites": has_sites,
    }
    refuse_any(FRACTIONAL, features)
    if (count := len(model.variables)) > limits.DENSE_DIMENSION:
        raise InputError(
            f"the fractional map has {count} variables; the limit is {limits.DENSE_DIMENSION}."
        )
    added = {f"[order of {x}]": orders.get(x) or as_expression(1, x) for x in model.variables}
    modes = tuple(f"[mode {i} of {name}]" for name in model.variables for i in range(MODES))
    used = (name for order in added.values() for name in order.names)
    return replace(
        model,
        own_arguments=lambda state, parameters: (state[:count], parameters),
        variables=model.variables + modes,
        hidden=modes,
        parameters=(*model.parameters, *added),
        derived=added | dict.fromkeys(modes, as_expression(0, "a mode")),
        used_names=None if model.used_names is None else model.used_names.union(used),
        orders=tuple(added),
    )
