"""Finding the model that a job names: built in, in a model file, or in a Python file."""

import importlib.util
import sys
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from scanner.common.errors import InputError, describe_failure, shorten, suggest, unknown
from scanner.common.tables import Table, as_table
from scanner.common.text import read_text, read_toml
from scanner.model import catalogue, data_tables
from scanner.model.equations import FILE_KEYS, MODEL_KEYS
from scanner.model.expression import as_expression
from scanner.model.flow import SAMPLING_KEYS
from scanner.model.indexed import typed_model
from scanner.model.map import Map, Origin
from scanner.model.model import Model, as_map
from scanner.model.scipy_style import ScipyFunction, as_scipys
from scanner.model.xppaut import XppautModel, read_ode


class Named(NamedTuple):
    """What a job says that can shape the model that it names."""

    parameters: Mapping[str, Any]
    supplied: Mapping[str, Any]  # the same, and its axes as None or a `WholeAxis`
    start: Mapping[str, Any]
    changes: Table  # keys of [model] that replace the model's own
    tables: Table  # of data, which replace those of the same names


def find_model(reference: str, folder: Path, job: Named) -> Map:
    reference = reference.strip()
    file, _, attribute = reference.rpartition(":")
    if file.lower().endswith(".py"):
        return _from_python(_locate(file, folder), attribute, job)
    if reference.lower().endswith(".py"):
        raise InputError(f'name the Model inside the file, as in model = "{reference}:my_model".')
    if reference.lower().endswith((".toml", ".ode")):
        return _from_file(_locate(reference, folder), job)
    if reference not in catalogue.names():
        raise InputError(
            f"unknown model {shorten(reference)}. {suggest(reference, catalogue.names())} "
            'Your own model is a file, "mine.toml", "mine.ode" or "mine.py:name".'
        )
    tables = _changed(catalogue.tables(reference, job.parameters), job)
    # A new section or pulse may bring parameters of its own, and others may count the sites.
    is_shaped = job.changes or "indices" in tables["model"]
    return as_map(typed_model(tables, reference, job.supplied if is_shaped else {}))


def refuse_changes(changes: Table) -> None:
    for key in changes:
        raise InputError(
            f"a job can give {key} only to typed equations. Give it to the Model itself."
        )


def with_changes(about: Mapping[str, Any], changes: Mapping[str, Any]) -> Table:
    """Each key of a [model] table is replaced whole, but for `wrap`, which gains variables."""
    wraps = [as_table(table.get("wrap", {}), "[model.wrap]") for table in (about, changes)]
    return {**about, **changes, **({"wrap": wraps[0] | wraps[1]} if any(wraps) else {})}


def _changed(tables: Table, job: Named) -> Table:
    about = with_changes(as_table(tables.get("model", {}), "[model]"), job.changes)
    return tables | {"model": about, "tables": tables.get("tables", {}) | job.tables}


def check_file_keys(tables: object, keys: Collection[str], where: str) -> Table:
    for key in as_table(tables, where):
        if key in MODEL_KEYS:
            raise InputError(f"unknown key '{key}' in {where}. Did you mean 'model.{key}'?")
    return as_table(tables, where, keys)


def _locate(file: str, folder: Path) -> Path:
    return folder / Path(file.replace("\\", "/")).expanduser()


def _from_file(path: Path, job: Named) -> Map:
    kind: Any = typed_model
    remainders = ""
    if path.suffix.lower() == ".ode":
        tables, remainders = read_ode(read_text(path), str(path), [*job.supplied, *job.start])
        kind = XppautModel
    else:
        tables = check_file_keys(read_toml(path), FILE_KEYS, f"the model file {path}")
        tables["tables"] = data_tables.located(tables.get("tables", {}), path.parent)
    try:
        model = kind(_changed(tables, job), path.stem, job.supplied, job.start)
        if isinstance(model, XppautModel):
            model.remainders = remainders
        return as_map(model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_python(path: Path, attribute: str, job: Named) -> Map:
    """The one place where a user's code runs."""
    import jax

    from scanner.backend.xla import runtime

    code = read_text(path)
    specification = importlib.util.spec_from_file_location(f"scanner_model_{path.stem}", path)
    assert specification is not None
    module = importlib.util.module_from_spec(specification)
    sys.modules[module.__name__] = module
    # As when it is run as a script, the file may import its neighbours.
    folder = str(path.parent.resolve())
    sys.path.insert(0, folder)
    try:
        # Without these, the file's own arrays would be rounded to float32, and would start a GPU.
        with jax.enable_x64(True), jax.default_device(runtime.cpu()):
            exec(compile(code, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} failed to load: {describe_failure(error, str(path))}") from error
    finally:
        sys.path.remove(folder)
    models = [name for name, value in vars(module).items() if isinstance(value, Model)]
    found, origin = vars(module).get(attribute), Origin(Path(folder, path.name), attribute)
    if isinstance(found, Model):
        refuse_changes(job.changes)
        return replace(as_map(found), origin=origin)
    if callable(found) and (function := as_scipys(found)):
        return replace(from_scipys(function, job), origin=origin._replace(changes=job.changes))
    if attribute in vars(module) or not models:
        raise InputError(
            f"'{attribute}' in {path} is not a scanner.Model, nor SciPy's f(t, y, ...). "
            "Define one: model = scanner.Model(step, start={...}, parameters={...}), with "
            "flow=True if it gives rates."
        )
    raise unknown("model", attribute, models, str(path))


def from_scipys(function: ScipyFunction, job: Named) -> Map:
    import jax

    from scanner.backend.xla import runtime

    # A name that a value refers to is the job's own, and no variable.
    texts = [
        text for text in (*job.parameters.values(), *job.start.values()) if isinstance(text, str)
    ]
    referred = {name for text in texts for name in as_expression(text, "a value").names}
    others = {name: value for name, value in job.supplied.items() if name not in referred}
    start = dict.fromkeys(function.variables(list(job.start), others))
    changes = as_table(job.changes, "[model]", ("wrap", "populations", "name", *SAMPLING_KEYS))
    parameters = dict.fromkeys(function.parameters)
    with jax.default_device(runtime.cpu()):
        model = Model(function.function, start=start, parameters=parameters, flow=True, **changes)
    return as_map(model)


def local_modules(path: Path) -> list[ModuleType]:
    """The loaded modules that a model's file could only have found beside itself."""
    found = []
    for name, module in list(sys.modules.items()):
        file, stem = getattr(module, "__dict__", {}).get("__file__"), name.replace(".", "/")
        own = (path.parent / f"{stem}.py", path.parent / stem / "__init__.py")
        if isinstance(file, str) and Path(file) in own and name.partition(".")[0] != "scanner":
            found.append(module)
    return found


def self_contained_pickle(value: Any, model: Map) -> bytes:
    """A pickle that holds the code of the model's own files, for a machine that lacks them."""
    import cloudpickle

    modules = []
    if model.origin:
        path = model.origin.file
        modules = [sys.modules[f"scanner_model_{path.stem}"], *local_modules(path)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(f"the model cannot be sent to the workers: {error}.") from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
