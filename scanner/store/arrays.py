"""Arrays that a user has computed, as a result that can be drawn."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from scanner.common.arrays import Masked, Values
from scanner.common.errors import InputError
from scanner.common.tables import Table
from scanner.measures import MEASURES
from scanner.measures.base import Field
from scanner.store.header import Header
from scanner.store.sources import Blocks, Source, Wanted

UNNAMED = "value"


class ArraySource(Source):
    """Its own `arrays` stand before the fields of any `stored` result."""

    def __init__(
        self, header: Header, arrays: dict[str, Masked], stored: Source | None = None
    ) -> None:
        self.header, self._arrays, self._stored = header, arrays, stored
        self.provenance, self.entries = (stored.provenance, stored.entries) if stored else ({}, {})
        self.tiles_done = stored.tiles_done if stored else len(header.tiling)
        self.cells_done = stored.cells_done if stored else header.cells
        self.model = stored and stored.model

    def blocks(self, name: str, is_wanted: Wanted = lambda _: True) -> Blocks:
        if self._stored and name not in self._arrays:
            yield from self._stored.blocks(name, is_wanted)
        else:
            yield (
                tuple(map(slice, [0] * len(self.header.axes), self.header.tiling.shape)),
                self._arrays[name].data,
            )

    def select(
        self, name: str, picks: Sequence[Values], pause: Callable[[], None] = lambda: None
    ) -> Masked:
        if self._stored and name not in self._arrays:
            return self._stored.select(name, picks, pause)
        return self._arrays[self.header.field(name).name][np.ix_(*picks)]


def is_xarray(given: object) -> bool:
    return hasattr(given, "coords") and hasattr(given, "dims")


def with_array(source: Source, given: Any) -> tuple[Source, str]:
    """Adds an array with a value for each cell. Returns the field's name too."""
    header, name = source.header, str(getattr(given, "name", None) or UNNAMED)
    if is_xarray(given) and set(given.dims) == set(header.job["axes"]):
        given = given.transpose(*header.job["axes"])
    values, shape = np.ma.asarray(given.values if is_xarray(given) else given), header.tiling.shape
    if values.shape != shape and values.shape != tuple(n for n in shape if n > 1):
        raise InputError(
            f"the array has the shape {values.shape}, and the result's cells have {shape}. Give "
            "one value for each cell, or else a field's name."
        )
    while name in header.job["axes"] or any(field.name == name for field in header.fields):
        name += "_"
    field, values = _as_field(name, values.reshape(shape), {"long_name": name.rstrip("_")})
    return ArraySource(
        replace(header, fields=(*header.fields, field)), {name: values}, source
    ), name


def from_xarray(given: Any) -> Source:
    """A Dataset that still has a result's attributes keeps its model's names, and its charts."""
    is_dataset = hasattr(given, "data_vars")
    each = dict(given.data_vars) if is_dataset else {given.name or UNNAMED: given}
    job = json.loads(given.attrs["job"]) if "job" in given.attrs else {}
    known = [name for name in job.get("axes", ()) if name in given.coords]
    widest = max(each.values(), key=lambda array: array.ndim, default=given)
    names = known or [str(name) for name in widest.dims]
    if not each or not 1 <= len(names) <= 3:
        raise InputError(
            f"a chart needs values over one to three dimensions, and this has {len(names)}. Choose "
            "some with .sel(), or reduce over the others."
        )
    fields, arrays = [], {}
    for key, array in each.items():
        absent = [name for name in names if name not in array.dims]
        whole = array.drop_vars(absent, errors="ignore").expand_dims(
            {n: given[n].size for n in absent}
        )
        if whole.ndim <= len(names) + 1 and whole.dtype.kind in "biuf":
            whole = whole.transpose(*names, ...)
            # xarray keeps attributes through arithmetic, which has changed what they describe.
            attributes = array.attrs if is_dataset else {}
            field, arrays[str(key)] = _as_field(str(key), np.ma.asarray(whole.values), attributes)
            index = "".join(map(str, whole.dims[len(names) :]))
            fields.append(replace(field, index=index, length=whole.shape[-1]) if index else field)
    if not fields:
        raise InputError("there are no real numbers to draw. Give an array of floats.")
    return ArraySource(Header(_job_of(given, job, names, fields), "", tuple(fields), 1), arrays)


def _job_of(given: Any, job: Table, names: list[str], fields: list[Field]) -> Table:
    axes = {
        name: _axis_of(np.atleast_1d(given[name].values), job.get("axes", {}).get(name), name)
        for name in names
    }
    is_whole = {"regime", "period"} <= {field.name for field in fields} or "orbit" not in job.get(
        "measure", "orbit"
    )
    measures = [
        n
        for n in job.get("measure", ())
        if is_whole and n in MEASURES and not MEASURES[n].catalogue
    ]
    return {"model": {"name": ""}, "parameters": {}} | job | {"axes": axes, "measure": measures}


def _axis_of(values: Values, stored: Table | None, name: str) -> Table:
    if values.dtype.kind not in "iuf":
        raise InputError(
            f"the coordinate '{name}' holds no numbers. Give it some, with assign_coords."
        )
    with np.errstate(all="ignore"):
        ratios = values[1:] / values[:-1]
    is_log = (
        len(values) > 2 and values.min() > 0 and np.allclose(ratios, ratios[0], rtol=1e-9, atol=0)
    )
    return {
        "values": values.tolist(),
        "scale": stored["scale"] if stored else "log" if is_log else "linear",
    }


def _as_field(name: str, values: Any, attributes: Table) -> tuple[Field, Masked]:
    if values.dtype.kind not in "biuf":
        raise InputError(f"'{name}' must hold real numbers or truths, and not {values.dtype}.")
    long_name, meanings = (
        str(attributes.get("long_name", name)),
        tuple(attributes.get("flag_meanings", "").split()),
    )
    if values.dtype == bool:
        return Field(name, "int8", long_name, ("no", "yes")), values.astype(np.int8)
    has_bits = "flag_masks" in attributes
    is_coded = meanings and np.isin(values[~np.isnan(values)], range(len(meanings))).all()
    if not (has_bits or is_coded or name == "period"):
        return Field(name, "float64", long_name), np.ma.MaskedArray(
            values.astype(float).filled(np.nan)
        )
    whole = np.ma.MaskedArray(np.nan_to_num(values.data).astype(np.int64), np.isnan(values.data))
    return Field(name, "int64", long_name, *(((), meanings) if has_bits else (meanings, ()))), whole
