"""A job's map as it was understood, for its author to check."""

from scanner.common.wording import assignments, describe_axis, describe_sampling
from scanner.job import timing
from scanner.job.job import Job
from scanner.model.equations import EquationModel
from scanner.model.fractional import MODES
from scanner.model.names import at_lag, lag_of


def explain(job: Job) -> str:
    model, tables = job.model, job.describe()
    lines, notes = [model.name, ""], list[str]()
    if isinstance(model.given, EquationModel):
        equations, notes = model.given._understood()  # noqa: SLF001 - the one way in
        lines += [f"  {line}" for line in equations]
    else:
        lines.append("  a Python function")
    state = (
        name + (" (complex)" if name in model.complex else "") for name in model.given.variables
    )
    rows = [
        ("State", ", ".join(state)),
        *([("Sampled", describe_sampling(tables["model"]))] if model.flow else _timing(job)),
        *(
            [("Delays", f"{', '.join(model.lines)}; the history is the start")]
            if model.lines
            else []
        ),
        *(
            [("Noise", f"seed {tables.get('seed')}; all cells share the sequence")]
            if model.is_noisy
            else []
        ),
        *(("Axis", f"{name}: {describe_axis(table)}") for name, table in tables["axes"].items()),
    ]
    for key in filter(tables.get, ("parameters", "start", "control", "flow")):
        rows.append((key.title(), ", ".join(assignments(tables[key]))))
    lines += ["", *(f"  {label:<12}{text}" for label, text in rows)]
    return "\n".join(lines + [f"\nNote: {note}" for note in notes])


def _timing(job: Job) -> list[tuple[str, str]]:
    model = job.model
    if model.orders:
        return [("Memory", f"fractional, held in {MODES} more numbers for each variable")]
    delays = dict(lag_of(name) for name in model.over_period.names if name not in model.fielded)
    history = ", ".join(f"back to {at_lag(*pair)}" for pair in delays.items())
    clock = model.clocks and timing.describe_clock(model, timing.periods(job.definitions, job.axes))
    return [
        ("Delays", f"{history}; the history is the start" if delays else "none"),
        ("Clock", clock or ("the step, from 0" if model.clocks else "none")),
    ]
