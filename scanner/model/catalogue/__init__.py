"""The built-in models. Each is a model file here, or a module that writes its tables."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from scanner.common.tables import Table
from scanner.common.text import parse_toml
from scanner.model.catalogue import budmoth_multispray
from scanner.model.indexed import typed_model
from scanner.model.model import Model

_GENERATED = {"budmoth-multispray": budmoth_multispray.tables}


def names() -> list[str]:
    stored = [file.name for file in files(__name__).iterdir() if file.name.endswith(".toml")]
    return sorted([name.removesuffix(".toml") for name in stored] + list(_GENERATED))


def tables(name: str, parameters: Mapping[str, Any]) -> Table:
    """The model's tables. A job's `parameters` may decide the form of a generated model."""
    if name in _GENERATED:
        return _GENERATED[name](parameters)
    return parse_toml((files(__name__) / f"{name}.toml").read_text(encoding="utf-8"), name)


def list_models() -> dict[str, Model]:
    """The built-in models, by name.

    >>> list_models()["henon"].variables
    ('x', 'y')

    Returns:
        A dict of each `Model`. A job can also give the name alone.
    """
    return {name: typed_model(tables(name, {}), name) for name in names()}
