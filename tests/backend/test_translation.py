"""Native code and OpenCL against XLA for the same function, which must agree to the last bit."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from scanner.backend.ir.form import UntranslatableError
from scanner.backend.ir.translation import translate
from scanner.backend.ir.unrolled import CELLS

EDGES = [0.0, -0.0, 0.5, -0.5, 1, -1, 1.5, 2.5, -2.5, 7, 0.1, 3e9, -3e9, np.inf, -np.inf, np.nan]
WHOLE_EDGES = [0, 1, -1, 2, 7, -7, 100, 2**31 - 1, -(2**31)]
RANDOM = np.random.default_rng(0)


def assert_as_xla(translated, function, *per_cell, shared=(), rtol=0):
    with jax.enable_x64(True):
        wanted = jax.tree.leaves(jax.jit(function)(*per_cell, *shared))
    found = translated(function, *per_cell, shared=shared)
    for place, (one, other) in enumerate(zip(found, wanted, strict=True)):
        np.testing.assert_allclose(one, other, rtol=rtol, atol=0, err_msg=f"result {place}")


def pairs(values, dtype):
    return np.array(list(itertools.product(values, values)), dtype).T


def whole(x):
    return x.astype(jnp.int32)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_arithmetic_at_the_edges(translated, dtype):
    def function(a, b):
        return (
            *(a + b, a - b, a * b, a / b, -a, a**2, a**3, a**-1, a**0),
            *(a < b, a <= b, a > b, a >= b, a == b, a != b, (a < b) < (a < 0)),
            *(jnp.maximum(a, b), jnp.minimum(a, b), jnp.fmin(a, b), jnp.clip(a, -1, b)),
            *(abs(a), jnp.sign(a), jnp.copysign(1, a * 2), jnp.sqrt(a), lax.clamp(-abs(b), a, b)),
            *(jnp.floor(a), jnp.ceil(a), jnp.round(a), lax.round(a), jnp.trunc(a)),
            *(jnp.isfinite(a), jnp.isnan(a), whole(a), a.astype(bool), a.astype(np.float32)),
            lax.select_n(whole(a > 0) + whole(b > 0), a, b, a - b),
        )

    assert_as_xla(translated, function, *pairs(EDGES, dtype))


def test_whole_numbers_at_the_edges(translated):
    def function(a, b):
        return (
            *(a + b, a - b, a * b, lax.div(a, b), lax.rem(a, b), a // b, a % b, -a, abs(a)),
            *(a & b, a | b, a ^ b, ~a, a << 3, a >> 3, lax.shift_right_logical(a, np.int32(3))),
            *(a < b, jnp.maximum(a, b), jnp.sign(a), a.astype(float), ~(a > 0) | (b > 0)),
        )

    assert_as_xla(translated, function, *pairs(WHOLE_EDGES, np.int32))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_remainders_are_exact(translated, dtype):
    a, b = (RANDOM.normal(size=(2, 3000)) * 10 ** RANDOM.uniform(-1, 3, (2, 3000))).astype(dtype)
    # Next to a multiple, the rounded quotient is one too many.
    near = np.nextafter(b * RANDOM.integers(1, 99, b.size).astype(dtype), dtype(0))
    edges = pairs([x for x in EDGES if not 1e9 < abs(x) < np.inf], dtype)
    a, b = np.concatenate([a, near, edges[0]]), np.concatenate([b, b, edges[1]])
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(translated(lax.rem, a, b)[0], np.fmod(a, b))
    far, modulus = np.array([[1e20, 3e30, 3e38], [0.7, 3, 1e-30]], dtype)
    (found,) = translated(lax.rem, far, modulus)
    assert ((found >= 0) & (found < modulus)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_functions_from_the_c_library(translated, dtype):
    def function(a, b):
        unary = (lax.exp, lax.log, lax.sin, lax.asin, lax.acos, lax.cbrt, lax.erf, lax.exp2)
        return *(f(a) for f in unary), lax.atan2(a, b), lax.pow(a, b), a * lax.exp(dtype(2))

    # XLA's own versions of some are good to a few units in the last place.
    a, b = RANDOM.uniform(0.1, 0.9, (2, 101)).astype(dtype)
    assert_as_xla(translated, function, a, b, rtol=8 * np.finfo(dtype).eps)


def test_functions_within_a_loop(translated):
    def function(m):
        def turn(_, x):
            return jnp.exp(-x) + jnp.log(1 + x) ** 1.5 + lax.pow(x, np.int32(2)) * jnp.sin(x) / 99

        return lax.fori_loop(0, 3, turn, m)

    # Each turn adds a few roundings, and contracts the earlier ones.
    assert_as_xla(translated, function, RANDOM.uniform(0.1, 2, (2, 50)), rtol=2e-15)


def test_arrays_are_rearranged_and_reduced(translated):
    def function(m, table, at):
        v, turned = m[0], jnp.moveaxis(m, -1, 0)
        return (
            *(m[::-1, 1:], m[:, ::2], jnp.swapaxes(m, 0, 1), m.reshape(6, -1), jnp.roll(v, 1, 0)),
            *(jnp.stack([v, -v], 1), jnp.concatenate([v, v[:1]]), *jnp.split(v, [1]), *v),
            lax.pad(v, 9.0, [(1, 2, 1), (0, 0, 0)]),
            *(m.sum(axis=(0, 1)), m.prod(axis=0), m.max(axis=1), m.min(axis=0)),
            *((m > 0).all(axis=0), (m > 0).any(axis=1), turned.sum(axis=1).T),
            *(
                np.arange(12.0).reshape(4, 3) @ v,
                jnp.einsum("ijc,jc->ic", m, v),
                jnp.einsum("ijc,ijc->c", m, m),
            ),
            v * jnp.arange(3)[:, None] + np.array([[1.0], [2.0], [4.0]]),
            *(lax.dynamic_index_in_dim(v, at + i) for i in (-1, 0, 5)),
            *(lax.dynamic_update_index_in_dim(v, m[1, 0], at + i, 0) for i in (-1, 0, 5)),
            *(v + lax.dynamic_index_in_dim(table, at * i, 0).T for i in (0, 100, 9999)),
        )

    m = RANDOM.integers(-9, 9, (2, 3, 53)).astype(float)  # so that sums are exact in any order
    table = RANDOM.normal(size=(500, 3))
    assert_as_xla(translated, function, m, shared=(table, np.array(1, np.int32)))


@pytest.mark.parametrize("cells", [1, 25, 900])
def test_loops_for_any_count_of_cells(translated, cells):
    def function(x, count):
        def halve(carry):
            return jnp.where(carry[0] > 1, carry[0] / 2, carry[0]), carry[1] + (carry[0] > 1)

        def add_up(i, total):
            inner = lax.fori_loop(0, 3, lambda _, t: t + x, total)
            return jnp.where(i < count, inner, total)

        return (
            lax.while_loop(lambda carry: (carry[0] > 1).any(), halve, (x, jnp.zeros_like(x))),
            lax.fori_loop(0, count.max(), add_up, jnp.zeros_like(x)),
            lax.scan(lambda y, _: (y + 1, jnp.stack([y, -y])), x, length=300),
        )

    x, count = RANDOM.integers(0, 999, cells), RANDOM.integers(0, 9, cells, np.int32)
    assert_as_xla(translated, function, x.astype(float), count)


def test_a_product_is_fused_only_into_its_one_use(translated):
    def function(a, b, c):
        twice = b * b
        sums = a[0] * b + c, c + a[1] * b, a[2] * b - c, c - a[3] * b, a[4] * b - c * c
        return *sums, twice - jnp.floor(twice)

    a, (b, c) = RANDOM.normal(size=(5, 50)), RANDOM.normal(size=(2, 50))
    exactly = np.frompyfunc(Fraction, 1, 1)
    p, term, square = exactly(a) * exactly(b), exactly(c), exactly(c * c)
    wanted = [p[0] + term, p[1] + term, p[2] - term, term - p[3], p[4] - square, b * b % 1]
    np.testing.assert_array_equal(translated(function, a, b, c), np.array(wanted, float))


def test_a_negated_product_keeps_the_sign_of_zero(translated):
    a, b = pairs([0.0, -0.0, 1.5, -2, np.inf], np.float64)
    with np.errstate(invalid="ignore"):
        wanted = -(a * b)
    (found,) = translated(lambda a, b: -(a * b), a, b)
    np.testing.assert_array_equal(found, wanted)
    assert (np.signbit(found) == np.signbit(wanted))[wanted == 0].all()


def test_subnormals_are_flushed_in_the_kernel_alone(natively):
    small = np.array([1e-300])
    assert natively(lambda x: x * 1e-10, small)[0] == 0
    assert small * 1e-10 > 0


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[:, ::-1],
        lambda x: jnp.roll(x, 1, axis=1),
        lambda x: x - x.sum(axis=1, keepdims=True),
        lambda x: x + jnp.arange(x.shape[1]),
        lambda x: x.T.reshape(x.shape),
        lambda x: x @ x.T @ x,
        lambda x: jnp.sort(x, axis=0),
        lambda x: (x * 1j).imag,
        lambda x: x.at[np.array([1, 0])].add(x),
        lambda x: lax.scan(lambda total, cell: (total + cell, None), x[:, 0], x.T)[0],
    ],
)
def test_what_it_cannot_do_is_refused(function):
    with pytest.raises(UntranslatableError):
        translate(jax.make_jaxpr(function)(jax.ShapeDtypeStruct((2, CELLS), np.float32)), 320)
