"""The paragraph that a paper's methods section needs, from what a result stores about itself."""

from scanner.common.tables import Table
from scanner.common.wording import (
    assignments,
    describe_sampling,
    describe_value,
    equation_lines,
    in_words,
    is_flow,
    variables_of,
)
from scanner.measures import MEASURES
from scanner.model.fractional import HORIZON, WEIGHT_ERROR
from scanner.model.lattice import BOUNDARIES

_MOST_EQUATIONS = _MOST_LISTED = 16  # beyond that, a paper would refer to its data
_UNNAMED = ("custom map", "custom flow")
_EXPLICIT = (
    "the adaptive Runge-Kutta method DOP853 (Hairer et al. 1993, doi:10.1007/978-3-540-78862-1)"
)
_IMPLICIT = "Radau IIA of order 9 (Hairer and Wanner 1996, doi:10.1007/978-3-642-05221-7)"
_SOLVERS = {
    "explicit": _EXPLICIT,
    "implicit": f"the adaptive implicit method {_IMPLICIT}",
    "auto": f"{_EXPLICIT}, or where it was stiff by {_IMPLICIT},",
}
_CONTROLS = {
    "hybrid": "Hybrid control replaced the map f by {0} f(x) + (1 - {0}) x (Luo et al. 2003, "
    "doi:10.1016/S0960-0779(03)00028-6).",
    "exponential": "Exponential control multiplied each equation by exp(-s (x - x*)), where x* is "
    "its variable's equilibrium and s is, in turn, {0}.",
}


def methods_paragraph(info: Table) -> str:
    """`info` is that of `Result.info`."""
    job = info["job"]
    measured = (MEASURES[name].method(job) for name in job["measure"] if name in MEASURES)
    parts = (_system(job), _grid(job, info["shape"]), *measured, _outcome(info), _software(info))
    return " ".join(" ".join(parts).split())


def _system(job: Table) -> str:
    model = job["model"]
    subject = "the flow" if is_flow(model) else "the map"
    subject += "" if model["name"] in _UNNAMED else f' "{model["name"]}"'
    subject += f" [{model['source']}]" if model.get("source") else ""
    lines = equation_lines(model)
    if not lines:
        subject += f", given as a Python function of {in_words(variables_of(model))}"
    elif len(lines) > _MOST_EQUATIONS:
        subject += f", whose {len(model['equations'])} equations are stored with the data"
    else:
        subject += f", defined by {'; '.join(lines)}"
    sentences = [f"We studied {subject}."]
    if indices := model.get("indices"):
        ranges = in_words([f"{name} runs from 1 to {size}" for name, size in indices.items()])
        edge = model["boundary"]
        edge = f"the boundary is {edge}" if edge in BOUNDARIES else f"the value outside is {edge}"
        sentences.append(f"Here {ranges}, and {edge}.")
    if names := model.get("complex"):
        sentences.append(f"Values of {in_words(names)} are complex.")
    if is_flow(model):
        sentences.append(
            f"It was integrated by {_SOLVERS[job['flow'].get('method', 'explicit')]} at a "
            f"tolerance of {job['flow']['tolerance']:g}, and sampled {describe_sampling(model)}."
        )
        if points := job["flow"].get("history"):
            sentences.append(
                f"Each history was held at {points} points, by piecewise pseudospectral "
                "discretisation (Breda et al. 2016, doi:10.1137/15M1040931), and was constant "
                "before the start."
            )
    elif "order" in model:
        sentences.append(
            "The differences are Caputo's. Their weights were replaced by a sum of exponentials "
            "(Beylkin and Monzón 2010, doi:10.1016/j.acha.2009.08.011), with a relative error "
            f"below {WEIGHT_ERROR:g} over {HORIZON:,} steps."
        )
    elif "forcing_period" in model:
        sentences.append(f"Its forcing has period {describe_value(model['forcing_period'])}.")
    if "seed" in job:
        sentences.append(
            f"All orbits shared one sequence of random numbers (seed {job['seed']}) from a "
            "counter-based generator (Salmon et al. 2011, doi:10.1145/2063384.2063405)."
        )
    if control := job.get("control"):
        sentences.append(_CONTROLS[control["kind"]].format(in_words(control["gains"])))
    return " ".join(sentences)


def _grid(job: Table, shape: list[int]) -> str:
    variables = variables_of(job["model"])
    axes = [
        _axis(f"the initial {name}" if name in variables else name, table)
        for name, table in job["axes"].items()
    ]
    grid = f"a {' × '.join(map(str, shape))} grid, with " if shape[1:] else ""
    sentences = [f"We scanned {grid}{in_words(axes)}."]
    if job["parameters"]:
        sentences.append(f"The other parameters were {in_words(assignments(job['parameters']))}.")
    if job["start"]:
        sentences.append(f"The initial state had {in_words(assignments(job['start']))}.")
    return " ".join(sentences)


def _axis(name: str, table: Table) -> str:
    values = table.get("values")
    if values is None:
        low, high = (describe_value(table[end]) for end in ("from", "to"))
        spacing = "logarithmically" if table["scale"] == "log" else "evenly"
        return f"{table['points']} {spacing} spaced values of {name} from {low} to {high}"
    if len(values) <= _MOST_LISTED:
        return f"{name} = {', '.join(map(describe_value, values))}"
    low, high = (describe_value(end(values)) for end in (min, max))
    return f"{len(values)} listed values of {name} from {low} to {high}"


def _outcome(info: Table) -> str:
    sentences, done, cells = [], info["progress"]["cells_done"], info["progress"]["cells"]
    if not info["complete"]:
        sentences.append(f"The scan is unfinished: it has {done:,} of its {cells:,} points.")
    if info["regimes"] and done:
        undecided = round(info["regimes"]["undecided"] * done)
        count = f"{undecided:,} ({100 * undecided / done:.2g}%)" if undecided else "none"
        sentences.append(f"Of the {done:,} points, {count} remained undecided.")
    return " ".join(sentences)


def _software(info: Table) -> str:
    """The versions are those that computed the result, and not those that read it."""
    versions, precision = info["versions"], info["job"]["precision"]
    arithmetic = f"{'double' if precision == 'float64' else 'single'} precision ({precision})"
    if "scanner" not in versions:
        return f"The job asks for {arithmetic}."
    backend = f" (back end: {info['backend']})" if info["backend"] else ""
    return (
        f"All was computed in {arithmetic} by scanner {versions['scanner']} with JAX "
        f"{versions['jax']}, on the device {info['device']}{backend}."
    )
