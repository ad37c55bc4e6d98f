"""Chaos control, wrapped round any model. The gains are ordinary parameters."""

from collections.abc import Mapping
from typing import Any

from scanner.equations import as_expression
from scanner.errors import InputError
from scanner.models.model import Model
from scanner.text.names import canonical_name
from scanner.text.tables import as_choice, as_table, as_texts

_KINDS = ("hybrid", "exponential")


class ControlledModel(Model):
    """hybrid:       x' = alpha f(x) + (1 - alpha) x
    exponential:  x_i' = exp(-s_i (x_i - x_i*)) f_i(x), where x* is the cell's own equilibrium
    """

    def __init__(self, base: Model, given: object) -> None:
        table = as_table(given, "[control]", ("kind", "gains"))
        if "kind" not in table:
            raise InputError('[control] needs kind = "hybrid" or kind = "exponential".')
        kind = as_choice(table["kind"], "control kind", _KINDS)
        gains = _gain_names(base, kind, table.get("gains"))

        vars(self).update(vars(base))
        self.step, self.base = self._controlled, base
        self.settings = {"kind": kind, "gains": gains}
        self._neutral = dict.fromkeys(gains, 1.0 if kind == "hybrid" else 0.0)
        if kind == "exponential":
            self._targets = tuple(f"{name}*" for name in base.variables)
        defaults = self._neutral | dict.fromkeys(self._targets, 0.0)
        self._parameters = base._parameters | {
            name: as_expression(value, "[control]") for name, value in defaults.items()
        }
        self.parameters = tuple(self._parameters)

    def _controlled(self, state: tuple[Any, ...], parameters: Mapping[str, Any]) -> list[Any]:
        import jax.numpy as jnp

        result = self.base.step(state, parameters)
        is_scalar = not isinstance(result, list | tuple) and jnp.ndim(result) == 0
        pairs = list(zip(state, [result] if is_scalar else result, strict=True))
        gains = [parameters[name] for name in self._neutral]
        if not self._targets:
            return [gains[0] * image + (1 - gains[0]) * x for x, image in pairs]
        return [
            jnp.exp(-gain * (x - parameters[target])) * image
            for (x, image), gain, target in zip(pairs, gains, self._targets, strict=True)
        ]

    def describe(self) -> dict[str, Any]:
        return self.base.describe()

    @property
    def _uncontrolled(self) -> Model:
        return self.base

    def _identity(self) -> Any:
        return self.base._identity()


def _gain_names(base: Model, kind: str, given: object) -> list[str]:
    usual = ["alpha"] if kind == "hybrid" else [f"s{i + 1}" for i in range(len(base.variables))]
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
