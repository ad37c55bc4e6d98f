"""The kernels' eigenvalue solver, against LAPACK and closed forms."""

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from scanner.backend.matrices import eigenvalues

EPS = np.finfo(float).eps


@pytest.fixture
def solve(portably):
    """Matrices and their eigenvalues have the cells first."""

    def run(matrices):
        real, imaginary, modulus = portably(eigenvalues, np.moveaxis(matrices, 0, -1))
        np.testing.assert_allclose(modulus, np.hypot(real, imaginary), rtol=1e-6)
        return (real + 1j * imaginary).T

    return run


def greatest_gap(found, wanted):
    gaps = np.abs(found[:, None] - wanted)
    return gaps[linear_sum_assignment(gaps)].max()


def awkward(size, random):
    """Each with its exact eigenvalues."""
    turn, values = np.linalg.qr(random.normal(size=(size, size)))[0], random.normal(size=size)
    triangle = np.tril(random.normal(size=(size, size)), -1) + np.diag(values)
    order, scales = random.permutation(size), 10.0 ** random.uniform(-30, 30, size)
    symmetric, roots = turn * values @ turn.T, np.exp(2j * np.pi * np.arange(size) / size)
    repeated = np.r_[2.0, np.full(size - 1, 0.5)]
    return [
        (np.zeros((size, size)), np.zeros(size)),
        (np.eye(size), np.ones(size)),
        (np.roll(np.eye(size), 1, axis=0), roots),  # the usual shifts make no progress on it
        (np.eye(size, k=-1), np.zeros(size)),  # a delay line, whose eigenvalue is defective
        (triangle[order][:, order], values),
        (symmetric * scales / scales[:, None], values),  # variables in wildly unlike units
        (turn * repeated @ turn.T, repeated),
    ]


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16])
def test_against_lapack_and_closed_forms(solve, size):
    random = np.random.default_rng(size)
    plain = random.normal(size=(300, size, size))
    hard, exact = zip(*(case for _ in range(8) for case in awkward(size, random)), strict=True)
    broken = np.where(np.arange(size * size).reshape(size, size) == size - 1, np.inf, 1)
    scaled = [plain[0] * 1e200, plain[0] * 1e-200]
    *found, huge, tiny, unknown = solve(np.array([*plain, *hard, *scaled, broken]))

    for matrix, values in zip(plain, found, strict=False):
        wanted, vectors = np.linalg.eig(matrix)
        # Bauer and Fike's bound, for a backward error of a few roundings in each of n sweeps.
        bound = 8 * size * EPS * np.linalg.cond(vectors) * np.linalg.norm(matrix, 2)
        assert greatest_gap(values, wanted) <= bound
        assert (values.imag == 0).sum() == (wanted.imag == 0).sum()
        assert set(values) == set(values.conj())
        keys = list(zip(-np.abs(values).round(12), -values.imag, strict=True))
        assert keys == sorted(keys)
    # These are normal, or triangular, once they are balanced.
    assert max(map(greatest_gap, found[len(plain) :], exact)) <= 64 * size * EPS
    np.testing.assert_allclose([huge / 1e200, tiny * 1e200], [found[0]] * 2, rtol=1e-11)
    assert np.isnan(unknown.real).all() and np.isnan(unknown.imag).all()


def test_in_float32(solve):
    matrices = np.random.default_rng(0).normal(size=(200, 4, 4)).astype(np.float32)
    matrices += matrices.transpose(0, 2, 1)  # so that a rounding moves an eigenvalue no further
    gaps = map(greatest_gap, solve(matrices), np.linalg.eigvalsh(matrices.astype(float)))
    assert max(gaps) < 100 * np.finfo(np.float32).eps


def test_large_matrices_go_to_lapack():
    matrices = np.random.default_rng(0).normal(size=(20, 20, 3))
    with jax.enable_x64(True):
        found = jax.jit(eigenvalues)(matrices)
    wanted = np.sort(np.abs(np.linalg.eigvals(matrices.T)))[:, ::-1]
    np.testing.assert_allclose(np.transpose(found.modulus), wanted, rtol=1e-11)
