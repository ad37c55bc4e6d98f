"""The compiler's elementary functions as native code runs them, against wider numbers."""

import jax
import mpmath
import numpy as np
import pytest

from scanner.backend.compiler import elementary

# name: (the function, its slope)
TRUTH = {
    "exp": (np.exp, np.exp),
    "expm1": (np.expm1, np.exp),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda x: -np.sin(x)),
    "log": (np.log, lambda x: 1 / x),
    "log1p": (np.log1p, lambda x: 1 / (1 + x)),
    "tan": (np.tan, lambda x: np.cos(x) ** -2),
    "atan": (np.arctan, lambda x: 1 / (1 + x * x)),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "tanh": (np.tanh, lambda x: np.cosh(x) ** -2),
    "asinh": (np.arcsinh, lambda x: 1 / np.hypot(x, 1)),
    "acosh": (np.arccosh, lambda x: 1 / np.sqrt((x - 1) * (x + 1))),
    "atanh": (np.arctanh, lambda x: 1 / ((1 - x) * (1 + x))),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), lambda x: 0.25 / np.cosh(x / 2) ** 2),
}
EDGES = [np.nan, np.inf, -np.inf, 0, 1, -1, 709.5, 709.77, 709.78, 711, -750, 1e300, -1e300]
PRECISIONS = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@pytest.fixture(autouse=True)
def mpmath_in_numpy(monkeypatch):
    """NumPy applies a function to an array of objects by calling their method of its name."""
    for name in "exp expm1 log log1p sin cos tan sinh cosh tanh sqrt hypot".split():  # noqa: SIM905
        monkeypatch.setattr(mpmath.mpf, name, _method(name), raising=False)
    for name in ("tan", "sinh", "cosh", "tanh"):
        monkeypatch.setattr(mpmath.mpf, f"arc{name}", _method(f"a{name}"), raising=False)
    with mpmath.workprec(80):
        yield


def _method(name):
    return lambda *given: getattr(mpmath, name)(*given)


def widened(x):
    """On Windows and Macs a long double is only a double."""
    if np.finfo(np.longdouble).eps < np.finfo(float).eps or x.dtype == np.float32:
        return x.astype(np.longdouble)
    return np.frompyfunc(mpmath.mpf, 1, 1)(x)


def value_and_slope(name):
    function = getattr(elementary, name)
    return lambda x: (function(x), *jax.jvp(function, (x,), (jax.numpy.ones_like(x),)))


@PRECISIONS
@pytest.mark.parametrize("name", TRUTH)
def test_values_and_slopes_are_as_accurate_as_the_argument(natively, name, dtype):
    check_accuracy(natively, name, dtype)


def check_accuracy(natively, name, dtype):
    random, (function, slope) = np.random.default_rng(0), TRUTH[name]
    ranges = [(-s, s) for s in (1e-20, 1e-3, 0.1, 1, 30)] + [(0.999, 1.001)]
    x = np.concatenate([random.uniform(*bounds, 3000) for bounds in ranges]).astype(dtype)
    with np.errstate(all="ignore"):
        x = x[np.isfinite(function(x))]
    exact = widened(x)
    # Three roundings in a polynomial, two more in what is built from it, and one in the argument.
    tolerance = np.finfo(dtype).eps * (
        3 + 2 * (name not in ("exp", "expm1", "sin", "cos")) + np.abs(x)
    )
    wanted = (function(exact), function(exact), slope(exact))
    for found, truth in zip(natively(value_and_slope(name), x), wanted, strict=True):
        assert (np.abs(found - truth) <= tolerance * np.abs(truth)).all()


@pytest.mark.parametrize("name", [name for name in TRUTH if name not in ("sin", "cos", "tan")])
def test_the_edges(natively, name):
    check_edges(natively, name)


def check_edges(natively, name):
    x = np.array(EDGES)
    with np.errstate(all="ignore"):
        wanted = TRUTH[name][0](x)
    for found in natively(value_and_slope(name), x)[:2]:
        np.testing.assert_allclose(found, wanted, rtol=712 * np.finfo(float).eps)


@pytest.mark.parametrize("name", ["exp", "expm1", "tanh", "cosh"])
def test_the_exponential_of_avx512_on_any_processor(as_if_avx512, name):
    check_accuracy(as_if_avx512, name, np.float64)
    check_edges(as_if_avx512, name)


@pytest.mark.parametrize("processor", ["avx512"], indirect=True)
def test_its_portable_form_computes_the_same_bits(natively, request):
    def both(x):
        return value_and_slope("exp")(x), value_and_slope("expm1")(x)

    x = np.append(np.random.default_rng(0).normal(size=(3, 2000)) * [[1e-3], [3], [400]], EDGES)
    wanted = natively(both, x)
    np.testing.assert_array_equal(request.getfixturevalue("as_if_avx512")(both, x), wanted)


@PRECISIONS
def test_powers_and_their_slopes(natively, dtype):
    def function(x, y):
        one = (jax.numpy.ones_like(x),)
        value, by_base = jax.jvp(lambda x: elementary.pow(x, y), (x,), one)
        return value, by_base, jax.jvp(lambda y: elementary.pow(x, y), (y,), one)[1]

    random = np.random.default_rng(0)
    x, y = np.array([10 ** random.uniform(-1.5, 1.5, 9000), random.uniform(-20, 20, 9000)], dtype)
    base, exponent = widened(x), widened(y)
    power = base**exponent
    wanted = (power, exponent * power / base, power * np.log(base))
    # A rounding in each argument moves the result by |y| + |y log x| roundings.
    tolerance = np.finfo(dtype).eps * (5 + np.abs(y) + np.abs(y * np.log(x)))
    for found, truth in zip(natively(function, x, y), wanted, strict=True):
        assert (np.abs(found - truth) <= tolerance * np.abs(truth)).all()


def test_whole_powers_are_exact_and_the_edges_are_the_c_librarys(natively):
    bases = [0, 1, -1, 2, -2, 3, -3, 7, 10, np.inf, np.nan]
    x, y = np.array(np.meshgrid(bases, [*range(16), -1, -2, np.inf, -np.inf, np.nan])).reshape(
        2, -1
    )
    odd_ones = [[0, 0, 1, -2, np.inf, np.inf, -np.inf], [0.5, -0.5, 0.3, 0.5, 2.5, -2.5, 3]]
    x, y = np.concatenate([[x, y], odd_ones], axis=1)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(natively(elementary.pow, x, y)[0], x**y)


@PRECISIONS
def test_opencl_computes_the_same_bits(on_opencl, portably, dtype):
    """So the accuracy above holds there too."""

    def every(x):
        return [value_and_slope(name)(x) for name in TRUTH], elementary.pow(abs(x), x)

    x = np.random.default_rng(0).normal(size=2000).astype(dtype) * 3
    np.testing.assert_array_equal(on_opencl(every, x), portably(every, x))
