"""The order of the orbit measure's stages: settle, sample, and sample again if in doubt.

Every decision about a cell is made in a kernel, which names the cell's next stage. Here the stages
are only launched in turn, each on the cells that wait for it. `records.py` has their diagram.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scanner.backend.blocks import BlockMap, where
from scanner.backend.compiler.flow import FlowProgram
from scanner.backend.compiler.fractional import FractionalProgram
from scanner.backend.device import Column
from scanner.backend.engine import Engine, StagedBatch, joined
from scanner.backend.kernels import Load, unset
from scanner.common.arrays import Values
from scanner.measures import averaging
from scanner.measures.base import Pass, Passes
from scanner.measures.orbit import (
    contraction,
    cycles,
    fractional,
    over_time,
    resampling,
    resting,
    returns,
    sampling,
    underflow,
    verdicts,
)
from scanner.measures.orbit.cycles import search
from scanner.measures.orbit.fates import Fates, Populations, as_bits, in_populations
from scanner.measures.orbit.laps import is_large
from scanner.measures.orbit.records import (
    Approach,
    Cell,
    Cycle,
    Orbit,
    Samples,
    Search,
    Stage,
    Tangent,
    Verdict,
)
from scanner.measures.orbit.retrying import conclude
from scanner.measures.orbit.sampling import STRIDE
from scanner.measures.orbit.settings import Cause, Regime, Settings
from scanner.measures.orbit.slow_approach import approach, longest_round

_FIRST_CHECK = 64
_LONGEST_LAUNCH = 2**14  # steps
_FAR = 1e12  # times the start, or 1
# Newton's method takes a dying population this far below the orbit's own value, or further.
_COLLAPSE = 1e-6

jax.tree_util.register_dataclass(Fates)


def classify(
    engine: Engine, parameters: Column, start: Column, settings: Settings
) -> tuple[Fates, Passes]:
    """Each cell's fate, which stays on the device."""
    program, needs = engine.program, np.ones(start.count, bool)
    if isinstance(program, FractionalProgram):
        found = fractional.classify(engine, engine.fetch(parameters), engine.fetch(start), settings)
        fates, needs = jax.tree.map(engine.device.upload, found), ~needs
    elif not isinstance(program, FlowProgram):
        fates = replace(_classified(engine, parameters, start, settings)[0], parameters=parameters)
        needs = needs if program.shallowest else underflow.underflowed(engine, fates, start)
    elif program.flow.chooses_section:
        in_turn = partial(_classify_flow, engine, program, settings=settings)
        fates = resampling.on_own_sections(engine, parameters, start, in_turn)
    else:
        fates = _classify_flow(engine, program, parameters, start, settings)
        needs = engine.fetch(fates.cause) == Cause.STOPPED_CROSSING
    passes = needs * np.int8(Pass.SECOND)
    if program.flow:
        passes |= _needs_implicit(engine, fates) * np.int8(Pass.IMPLICIT)
    return replace(fates, passes=engine.device.upload(passes)), Passes(passes)


def _needs_implicit(engine: Engine, fates: Fates) -> Values:
    assert engine.program.flow
    if not engine.program.can_turn_implicit:
        return np.full(fates.cause.count, engine.program.flow.is_implicit)
    return engine.fetch(fates.cause) == Cause.TOO_STIFF


def _classified(
    engine: Engine, parameters: Column, start: Column, settings: Settings
) -> tuple[Fates, Cell]:
    batch: StagedBatch[Cell] = engine.start(begin, parameters, (start,))
    _settle(batch, settings)
    _sample(batch, settings)
    fates = engine.compute(
        finish,
        parameters,
        (batch.record,),
        populations=settings.populations,
        if_divergent=underflow.can_be_undefined(engine.program),
        is_deep=bool(engine.program.shallowest),
    )
    return fates, batch.record


def _classify_flow(
    engine: Engine, program: FlowProgram, parameters: Column, start: Column, settings: Settings
) -> Fates:
    """Its return map is classified as any map is, and the answers are then read as a flow's."""
    fates, cell = _classified(engine, parameters, start, settings)
    populations, row = settings.populations, program.choice_row
    fates = engine.compute(resting.diagnose, parameters, (fates, cell), populations=populations)
    if row is not None:
        stop = resampling.without_dying_sections
        fates = engine.compute(stop, parameters, (fates, cell), choice_row=row)
    fates = replace(fates, parameters=parameters)
    if program.directions == 1:
        fates = over_time.with_planar_exponents(engine, fates)
    elif program.directions and not (
        program.flow.has_pulse or program.flow.events or program.can_slide
    ):
        fates = contraction.with_hidden_exponents(engine, fates)
    underflow.underflowed(engine, fates, start)  # a flow has no wider range, so this only warns
    return fates


def classify_orbits(engine: Engine, parameters: Values, start: Values, settings: Settings) -> Fates:
    """`classify` from NumPy arrays to NumPy arrays, for any number of cells."""
    parts = []
    for cells in engine.batches(start.shape[-1]):
        given = engine.upload(parameters[:, cells]), engine.upload(start[:, cells])
        parts.append(engine.fetch(classify(engine, *given, settings)[0]))
    return joined(parts)


def _settle(batch: StagedBatch[Cell], settings: Settings) -> None:
    """The transient. The cells that neither diverge nor reach a cycle are left RUNNING."""
    for steps in _transient_parts(max(settings.transient, verdicts.LEAST_STEPS)):
        while steps > _LONGEST_LAUNCH + settings.max_period:
            if not batch.run(Stage.RUNNING, returns.skip, _LONGEST_LAUNCH, steps=_LONGEST_LAUNCH):
                return
            steps -= _LONGEST_LAUNCH
        window = min(steps, settings.max_period)
        given = (steps - window, window, settings.escape)
        if not batch.run(Stage.RUNNING, returns.advance, *given, steps=steps):
            return
        _look_for_rest(batch, Stage.RUNNING, Stage.SEARCHING)
        _search(batch, settings)


def _look_for_rest(batch: StagedBatch[Cell], *stages: Stage) -> None:
    flow = batch.engine.program.flow
    for stage in stages if flow and not flow.is_forced else ():
        batch.run(stage, resting.look_for_rest)


def _transient_parts(transient: int) -> Iterator[int]:
    """Parts that end at steps 64, 128, 256, ... and at the transient's end."""
    done, end = 0, _FIRST_CHECK
    while end * 1.5 <= transient:
        yield end - done
        done, end = end, 2 * end
    yield transient - done


def _search(batch: StagedBatch[Cell], settings: Settings) -> None:
    steps = (cycles.ITERATIONS + 1) * settings.max_period
    batch.run(Stage.SEARCHING, search, steps=steps, load=Load.UNEVEN, repeats=True)


def _sample(batch: StagedBatch[Cell], settings: Settings) -> None:
    """Each round carries on the tangent of the one before."""
    period = settings.max_period
    batch.run(Stage.RUNNING, sampling.aim_tangent)
    for this in verdicts.rounds(settings, batch.engine.program.kind):
        if this.is_late and not batch.may_wait(Stage.RUNNING):
            return
        steps = int(this.steps)
        usual = min(steps, verdicts.first_window(settings) << settings.retries)
        if not _take_window(batch, Stage.RUNNING, steps, STRIDE, usual):
            return
        _take_window(batch, Stage.RESAMPLING, steps, 1, usual)
        _look_for_rest(batch, Stage.SAMPLED)
        batch.run(Stage.SAMPLED, verdicts.judge, this, period, settings.escape, steps=period)
        _search(batch, settings)
        longest = longest_round(period)
        batch.run(Stage.APPROACHING, approach, steps=longest, load=Load.SLOW, repeats=True)
        _search(batch, settings)
        batch.run(Stage.CONCLUDING, conclude, this, populations=settings.populations)


def _take_window(
    batch: StagedBatch[Cell], stage: Stage, steps: int, stride: int, usual: int
) -> bool:
    """Returns False if it is known that no cell was waiting. The weights are those of a window of
    the `usual` length, stretched."""
    return all(
        batch.run(stage, sampling.sample, piece, steps=int(piece.ends[-1]) * stride, stride=stride)
        for piece in sampling.pieces(steps // stride, usual // stride)
    )


def begin(step: BlockMap, start: Array) -> Cell:
    """A cell counts as divergent until a stage finds otherwise."""
    vector, number, halves = unset(start), unset(start[0]), unset(start, 2)
    tiny, short, whole, false = (
        jnp.zeros_like(start[0], dtype) for dtype in (jnp.int8, jnp.int16, jnp.int32, jnp.bool_)
    )
    growths = unset(start[0], averaging.SUMS)
    return Cell(
        stage=tiny + Stage.RUNNING.value,
        rank=short,
        far=_FAR * jnp.maximum(1, jnp.abs(start).max(axis=0)),
        orbit=Orbit(start, jnp.abs(start), start, start, vector, vector, whole, number),
        tangent=Tangent(vector, vector),
        samples=Samples(
            vector, vector, growths, vector, halves, halves, vector, tiny, number, number
        ),
        search=Search(tiny, whole, false),
        cycle=Cycle(
            vector,
            whole,
            vector,
            number,
            number,
            number,
            whole,
            vector,
            vector,
            vector,
            number if is_large(step) else None,
        ),
        approach=Approach(vector, tiny, *[number] * 7),
        verdict=Verdict(tiny + Regime.DIVERGENT.value, *[false] * 6),
    )


def finish(
    step: BlockMap, cell: Cell, *, populations: Populations, if_divergent: bool, is_deep: bool
) -> Fates:
    orbit, samples, cycle, regime = cell.orbit, cell.samples, cell.cycle, cell.verdict.regime
    has_cycle = (regime == Regime.PERIODIC) | (regime == Regime.NEUTRAL)
    is_bounded = regime != Regime.DIVERGENT

    rounding = 16 * cycle.uncertainty * cycle.size
    collapsed = jnp.maximum(_COLLAPSE * orbit.magnitude, rounding)
    is_population = in_populations(populations, len(collapsed))
    is_zero = is_population & (jnp.maximum(-cycle.low, cycle.high) <= collapsed)
    on_cycle = (
        *(cycle.growth / cycle.steps, cycle.growth_error / cycle.steps),
        *(jnp.where(is_zero, 0, x) for x in (cycle.point, cycle.mean, cycle.low, cycle.high)),
    )
    sampled = (
        jnp.where(samples.fault == sampling.Fault.UNDEFINED, jnp.nan, samples.exponent),
        *(samples.error, samples.state, samples.mean),
        *(samples.low.min(axis=0), samples.high.max(axis=0)),
    )
    exponent, error, point, mean, low, high, size = (
        jnp.where(is_bounded, x, jnp.nan)
        for x in (*where(has_cycle, on_cycle, sampled), orbit.size)
    )
    is_creeping = (regime == Regime.UNDECIDED) & cell.verdict.is_lingering
    has_died = jnp.where(has_cycle, is_zero, verdicts.population_trends(orbit, samples)[0])
    if is_deep:  # so that later measures find its true multiplier
        point = jnp.where(has_died, 0, point)
    return Fates(
        regime=regime,
        period=jnp.where(has_cycle, cycle.period, 0).astype(jnp.int16),
        exponent=exponent,
        error=error,
        extinct=as_bits(has_died & is_bounded, populations),
        passes=underflow.suspicion(step, cell, has_cycle, if_divergent=if_divergent),
        is_slow=(cell.verdict.is_prolonged | is_creeping) & ~has_cycle,
        parameters=None,
        point=point,
        size=size,
        # Rounding in the sum must not put the mean of a constant outside its range.
        mean=jnp.clip(mean, low, high),
        low=low,
        high=high,
    )
