"""A scene's model and its measures' tables as the text of the page's boxes, and back."""

import re
import tomllib
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import tomli_w

from scanner.apps.explorer.opening import Opening, as_value, of_job
from scanner.apps.explorer.scene import Scene
from scanner.common.errors import InputError, shorten
from scanner.common.tables import Table, as_table, canonical_name
from scanner.common.wording import variables_of
from scanner.job.reading import read_job
from scanner.measures import MEASURES
from scanner.model.equations import MODEL_KEYS
from scanner.model.indexed import typed_model

OFFERED = {name: measure.title for name, measure in MEASURES.items() if measure.title}
_WORDS = ("ranges", "meanings", "symbols")  # tables that stay with the names which they describe
_EDITED = [
    key for key in MODEL_KEYS if key not in ("equations", "name", "description", "source", *_WORDS)
]
_USUAL_START = 0.1


class Texts(NamedTuple):
    equations: str
    more: str  # the model's other keys, in TOML
    parameters: str  # this and the next are lists such as "a = 1.4, b = 0.3"
    start: str


EXAMPLE = Texts("x' = 1 - a |x| + y\ny' = b x", "", "a = 1.4, b = 0.3", "x = 0.1, y = 0.1")


def texts_of(scene: Scene) -> Texts:
    """A Python model has no text, and gets the example."""
    if "equations" not in scene.about:
        return EXAMPLE
    lines = (
        f"{key}{'[n+1]' * key.isidentifier()} = {' '.join(str(text).split())}"
        for key, text in scene.about["equations"].items()
    )
    more = tomli_w.dumps({key: scene.about[key] for key in _EDITED if key in scene.about})
    values = (_listed(scene.tables[key], ", ") for key in ("parameters", "start"))
    return Texts("\n".join(lines), more.replace("\n\n", "\n").strip(), *values)


def edited(texts: Texts, scene: Scene | None = None) -> Opening:
    """What the boxes do not show is taken from the scene, as far as it fits the new model."""
    if not texts.equations.strip():
        raise InputError("there are no equations. Type one, such as: x' = r x (1 - x)")
    model = as_table(_from_toml(texts.more, "More"), "More", _EDITED) | {
        "equations": texts.equations
    }
    start = _assignments(texts.start, "Start")
    tables: Table = {"model": model, "parameters": _assignments(texts.parameters, "Parameters")}
    if scene and "equations" in scene.about:
        tables |= {
            key: scene.tables[key]
            for key in ("tables",)
            if key in scene.tables and "indices" in model
        }
        start = {n: x for n, x in scene.tables["start"].items() if isinstance(x, list)} | start
    variables = _variables(tables)
    tables["start"] = dict.fromkeys(variables, _USUAL_START) | start
    fresh = of_job(read_job(tables, {}, fewest_axes=0))
    if not (scene and set(variables) & set(scene.variables)):
        return fresh
    names = {*variables, *tables["parameters"]}
    model |= {
        key: {n: x for n, x in scene.about.get(key, {}).items() if n in names} for key in _WORDS
    }
    model["name"] = scene.about["name"].removesuffix(" (edited)") + " (edited)"
    with suppress(InputError):  # the measures or the axes may not suit it
        kept = of_job(read_job(scene.tables | tables, {}, fewest_axes=0)).scene
        assert kept
        kept = kept.with_spans(*scene.spans) if names >= set(scene.names) else kept
        kept.job(kept.axes((2, 2)))
        return Opening(kept, None, kept.spans)
    return fresh


def _variables(tables: Table) -> tuple[str, ...]:
    given: Table = {key: tables[key] for key in ("model", "tables") if key in tables}
    own = typed_model(given, "", tables["parameters"]).describe()["model"]
    return variables_of(own | {"complex": ()})


def quantities_of(scene: Scene) -> str:
    return _listed(scene.tables.get("quantities", {}), "\n")


def with_quantities(scene: Scene, text: str) -> Scene:
    found = _assignments(text, "Quantities")
    measures = [name for name in scene.tables["measure"] if name != "quantities"]
    tables = scene.tables | {
        "quantities": found,
        "measure": measures + ["quantities"] * bool(found),
    }
    return replace(scene, tables=tables)


def settings_of(scene: Scene) -> str:
    """Gives the tables of the measures that are offered, with a dotted key on each line."""
    each = ((name, key, x) for name in OFFERED for key, x in scene.tables.get(name, {}).items())
    return "\n".join(f"{name}.{key} = {_as_toml(x)}" for name, key, x in each if x != {})


def with_settings(scene: Scene, text: str) -> Scene:
    found = as_table(_from_toml(text, "Settings"), "Settings", OFFERED)
    return replace(
        scene, tables={k: x for k, x in scene.tables.items() if k not in OFFERED} | found
    )


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f'"{key}" = {_as_toml(x)}' for key, x in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def _from_toml(text: str, where: str) -> Table:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{where} must be TOML, as in a job file: {error}.") from None


def _listed(values: Table, separator: str) -> str:
    return separator.join(f"{n} = {x}" for n, x in values.items() if not isinstance(x, list))


def _assignments(text: str, where: str) -> Table:
    found = {}
    for piece in filter(str.strip, re.split(r"[\n;]|,(?=[^,=<>!()]*=(?!=))|,\s*$", text)):
        name, equals, value = piece.partition("=")
        if not equals:
            raise InputError(f"{shorten(piece.strip())} under {where} must be NAME = VALUE.")
        found[canonical_name(name.strip(), where)] = as_value(value)
    return found
