"""Everything about a map at one point of its parameters."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from scanner.apps.paths import PathTracer
from scanner.apps.virtual import virtual_equilibria
from scanner.backend.engine import Engine
from scanner.backend.krylov import MOST_DENSE
from scanner.backend.pool import cpu_engine
from scanner.common.arrays import Values, short_way
from scanner.common.tables import Table
from scanner.graphics.portrait import StepField
from scanner.job.job import Job
from scanner.measures.base import Known, Pass, Passes, compute_all
from scanner.measures.basins.labelling import describe_attractor
from scanner.measures.equilibrium import Equilibria, EquilibriumMeasure, Stability, fractional
from scanner.measures.equilibrium.responses import jacobian, linearise
from scanner.measures.equilibrium.solving import every_equilibrium
from scanner.measures.iterating import later, trajectories
from scanner.measures.orbit.fates import Fates
from scanner.measures.orbit.settings import Cause, Regime, tolerances_of
from scanner.measures.stiffness import is_stiff
from scanner.model.expression import as_expression

_GRID = 300
_VISITED = (
    64  # points from the start, and on the attractor, whose pieces may have virtual equilibria
)
_MOST_RETURNS = 200  # of a flow, whose path is drawn
_MOST_PATH_ROWS = 20_000  # returns times variables
_MARGIN = 0.12
_NEARBY = 3  # times the attractor's size: a portrait widens so far for a virtual equilibrium
_MOST_BOUNDARIES = 4  # on which equilibria are sought with a population at 0
_FURTHEST = 30  # that a portrait follows an escaping orbit, as a multiple of its start


class Point:
    def __init__(self, job: Job, engine: Engine | None = None) -> None:
        self.job, self.variables = job, job.model.labels
        self._free = job.model.over_period.labels
        self.engine = engine or cpu_engine(job.model, job.precision)
        self.cells = job.cells([np.zeros(1, np.intp)] * len(job.axes))
        self.known = Known()
        self._circles = np.array([[job.model.circles.get(name, 0)] for name in self._free])
        which, needed = None, Pass.IMPLICIT if is_stiff(self.engine, self.cells)[0] else Pass.FIRST
        while which != needed:
            which = needed
            compute_all(self.engine, job.measures, self.cells, self.known, which)
            needed |= int(self.known[Passes].cells[0])
        self._orbits, self.engine = needed.of(self.engine), (needed & Pass.IMPLICIT).of(self.engine)
        self.fate = self.engine.fetch(self.known[Fates])

    def describe(self, steps: int, returns: int = _MOST_RETURNS) -> Table:
        """A flow's paths go through at most so many `returns`."""
        fate, known, cells = self.fate, self.known.fields, self.cells
        program = self._orbits.program
        states = trajectories(self._orbits, fate.parameters, program.encode(cells.start), steps + 1)
        series = program.decode(states[..., 0])
        escape = self.job.settings("orbit")["escape"]
        series = series[
            np.logical_and.accumulate((np.abs(series[:, self._free_rows]) <= escape).all(axis=1))
        ]
        is_bounded, pieces = bool(fate.is_bounded[0]), int(fate.period[0])
        model = self.job.model
        # Among many variables, no points are near enough to show an attractor's pieces.
        has_pieces = len(model.variables) <= MOST_DENSE and (
            model.flow or model.forcing or not model.clocks
        )
        if fate.is_aperiodic[0] and has_pieces:
            pieces = describe_attractor(self._orbits, fate, 0, escape).pieces

        def number(name: str) -> Any:
            is_defined = name in known and not np.isnan(known[name]).any()
            return known[name][0].tolist() if is_defined else None

        parameters, locked = self.job.model.settable, [number("rotation_p"), number("rotation_q")]
        length = self.job.settings("trajectory")["points"]
        later_states = trajectories(self._orbits, fate.parameters, fate.point, length)[..., 0]
        points = program.decode(later_states).T[:, : None if is_bounded else 0]
        return (
            self._of_sites(series, points.T[: steps + 1])
            | {
                "parameters": {name: float(np.ravel(cells.values[name])[0]) for name in parameters},
                "start": self._named(cells.start[:, 0].tolist()),
                "regime": Regime(fate.regime[0]).name.lower(),
                "period": int(fate.period[0]),
                "pieces": pieces,
                **{n: number(n) for n in ("lyapunov", "lyapunov_error", "spectrum", "rotation")},
                "spectrum_resolved": number("spectrum_resolved"),
                "locked": locked if locked[1] else None,
                "equilibria": self._equilibria() if self.job.has("equilibrium") else [],
                "virtual_equilibria": self._virtual(
                    np.vstack([series[:_VISITED], points.T[:_VISITED]])
                ),
                "quantities": {
                    field.name: number(field.name)
                    for each in self.job.measures
                    for field in each.fields
                    if each.name == "quantities"
                },
                "series": self._named(series.T),
                "attractor": self._named(points),
            }
            | (self._of_flow(series.T, points, returns) if self.job.model.flow else {})
        )

    def _of_sites(self, series: Values, points: Values) -> Table:
        model = self.job.model
        shapes = {name: model.sites[name] for name in model.fielded if name in model.sites}
        parts = {
            part: {n: states[:, model.rows[n]].reshape(-1, *shape) for n, shape in shapes.items()}
            for part, states in (("series", series), ("attractor", points))
        }
        return {"sites": parts} if shapes else {}

    def _of_flow(self, series: Values, points: Values, returns: int) -> Table:
        """A cycle's path is two laps of it."""
        fate, model = self.fate, self.job.model
        tracer = PathTracer(self._orbits, fate.parameters[:, 0])
        returns = min(returns, max(_MOST_PATH_ROWS // len(model.variables), 1))
        laps = min(2 * int(fate.period[0]) or returns, _MOST_PATH_ROWS // len(model.variables) + 1)
        stepping = self.engine.program.stepping
        late = points[:, : laps + 1 if stepping.is_sample(fate.point)[0] else 0]
        paths = {
            "series": tracer.through(series[:, : returns + 1]),
            "attractor": tracer.through(late),
        }
        time = float(stepping.elapsed(fate.mean)[0])
        return {
            "return_time": None if np.isnan(time) else time,
            "cause": Cause(fate.cause[0]).name.lower(),
            "paths": {
                part: {
                    "time": path.times,
                    "samples": path.samples,
                    "state": self._named(path.states, self.variables[:-1]),
                }
                for part, path in paths.items()
            },
        }

    def cycle_multipliers(self) -> Values:
        """The eigenvalues of the product of the Jacobians round the cycle, largest first. Those
        below rounding times the product's largest entry are only noise."""
        fate, period = self.fate, int(self.fate.period[0])
        if self.job.model.orders:
            return np.zeros(0)
        states = trajectories(self._orbits, fate.parameters, fate.point, period)[..., 0]
        parameters = np.repeat(fate.parameters, period, axis=1)
        # In the wide range's coordinates too, since a change of them leaves multipliers alone.
        slopes = self._orbits.run(jacobian, parameters, (states.T,)).astype(float)
        own = slopes[np.ix_(self._free_rows, self._free_rows)]
        with np.errstate(all="ignore"):
            product = reduce(lambda before, step: step @ before, np.moveaxis(own, -1, 0))
        values = np.linalg.eigvals(product) if np.isfinite(product).all() else np.zeros(0)
        return values[np.argsort(-np.abs(values), kind="stable")][: self.job.model.directions]

    def _named(self, values: Any, names: tuple[str, ...] = ()) -> Table:
        pairs = zip(names or self.variables, values, strict=True)
        drawn = self.job.model.drawn
        return {name: value for name, value in pairs if name in drawn}

    @property
    def _free_rows(self) -> list[int]:
        return [row for row, name in enumerate(self.variables) if name in self._free]

    def _equilibria(self) -> list[Table]:
        """All that the search finds, those with a population of 0 included."""
        search = self.job.measure(EquilibriumMeasure).search
        free = replace(search, positive=False)
        searches = [search, free] + [
            replace(free, guess=search.guess | {name: as_expression(0, name)})
            for name in self.job.model.populations[:_MOST_BOUNDARIES]
        ]
        size = np.maximum(np.abs(self.cells.start), np.nan_to_num(self.fate.size))[self._free_rows]
        engine, cells = self.engine.over_period, self.cells.over_period()
        tolerance = tolerances_of(self.engine.program).near
        distinct: list[Values] = []
        with np.errstate(all="ignore"):
            roots = np.vstack([every_equilibrium(engine, cells, s) for s in searches])
            for root in roots[np.isfinite(roots).all(axis=(1, 2))]:
                reach = tolerance * np.maximum(np.abs(root), size)
                root = np.where(np.abs(root) <= 1e-6 * reach, 0, root)
                gaps = (np.abs(short_way(root - other, self._circles)) for other in distinct)
                is_new = not any((gap <= reach).all() for gap in gaps)
                if is_new and (root[list(cells.model.population_rows)] >= 0).all():
                    distinct.append(root)
            return [self._linearised(root) for root in sorted(distinct, key=np.ndarray.tolist)]

    def _virtual(self, states: Values) -> list[Table]:
        """Leaves out those with a negative population, and those that are real on another piece."""
        if not self.job.has("equilibrium") or self.job.model.orders:
            return []
        found, rows = [], list(self.job.model.population_rows)
        parameters, scale = self.fate.parameters, np.abs(states).max(initial=0)
        for state, multipliers in virtual_equilibria(self.engine.program, parameters[:, 0], states):
            image = later(self.engine, parameters, state[:, None], 1)[:, 0]
            if (state[rows] >= -1e-9 * scale).all() and not np.allclose(
                image, state, 1e-6, 1e-9 * scale
            ):
                grow = np.abs(multipliers) > 1
                found.append(
                    {
                        "state": self._named(state.tolist()),
                        "stability": "source" if grow.all() else "saddle" if grow.any() else "sink",
                        "multipliers": np.column_stack(
                            [multipliers.real, multipliers.imag]
                        ).tolist(),
                    }
                )
        return found

    def _linearised(self, root: Values) -> Table:
        engine, parameters = self.engine.over_period, self.fate.parameters
        state = self._named(root[:, 0].tolist(), self._free)
        if names := self.job.model.orders:
            orders = self.cells.stack(self.cells.values[name] for name in names)
            stability, _, values = fractional.linearise(engine, parameters.T, orders.T, root.T)
            return {
                "state": state,
                "stability": Stability(stability[0]).name.lower(),
                "multipliers": [],
                "eigenvalues": np.column_stack([values[0].real, values[0].imag]).tolist(),
            }
        found = engine.run(linearise, parameters, (root,))
        return {
            "state": state,
            "stability": Stability(found.stability[0]).name.lower(),
            "multipliers": np.hstack([found.real, found.imaginary]).tolist(),
        }

    def step_field(self, found: Table, names: list[str]) -> StepField:
        """Variables that are not drawn are held at the equilibrium, or else at the start."""
        # With a clock, sites or memory, no one curve holds for every step.
        model = self.job.model
        is_forced = bool(model.clocks or model.sites or model.orders)
        centre = self.cells.start if is_forced else self.engine.fetch(self.known[Equilibria].point)
        held = self.cells.start if np.isnan(centre).any() else centre
        rows = [self.variables.index(name) for name in names]
        grid = [np.linspace(*self.window(found, row, held[row, 0]), _GRID) for row in rows]
        if is_forced:
            return StepField(names, grid, None)
        states = np.repeat(held, _GRID ** len(rows), axis=1)
        states[rows] = [values.ravel() for values in np.meshgrid(*grid, indexing="ij")]
        parameters = np.repeat(self.fate.parameters, states.shape[1], axis=1)
        with np.errstate(all="ignore"):
            image = later(self.engine, parameters, states, 1)
            change = short_way(image - states, self._circles * (len(rows) > 1))
        return StepField(names, grid, change[rows].reshape(-1, *[_GRID] * len(rows)))

    def window(self, found: Table, row: int, centre: float) -> tuple[float, float]:
        name = self.variables[row]
        if length := self.engine.program.circles[row]:
            return 0, length
        values = np.append(found["attractor"][name], centre)
        reach = _NEARBY * np.abs(np.nan_to_num(values)).max()
        virtual = [x["state"].get(name, np.nan) for x in found["virtual_equilibria"]]
        values = np.append(values, [x for x in virtual if abs(x) <= reach])
        if found["period"] == 1 or found["regime"] in ("divergent", "undecided"):
            series = found["series"][name]
            reach = _FURTHEST * np.abs(np.append(self.cells.start, np.nan_to_num(values))).max()
            values = np.append(values, series[np.abs(series) <= reach])
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0, 1)
        margin = _MARGIN * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1)
        return low - margin, high + margin
