"""Indexed equations against the same written with plain loops, and what is refused."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import run
from hypothesis import given
from hypothesis import strategies as st

import scanner
from scanner.job.reading import read_job
from scanner.model.lowering import ARRAYS
from scanner.model.sites import stepped

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0.1, 0.9, 6)


def job_of(equations, indices=None, start=None, tables=None, parameters=None, **model):
    return {
        "model": {"equations": equations, "indices": indices or {"i": "N", "j": "N"}, **model},
        "parameters": {"N": 6, "a": 0.3} | (parameters or {}),
        "start": start or {"x": 0.5},
        "tables": tables or {},
    }


def read(tables):
    return read_job(tables, {}, fewest_axes=0)


def image(tables, state=X):
    job = read(tables)
    state = np.append(state, np.zeros(len(job.model.variables) - np.size(state)))
    values = job.evaluate([]) | {ARRAYS: np}
    return np.concatenate(stepped(job.model, state, values))[: len(job.model.shown)]


@pytest.mark.parametrize(
    "equation",
    [
        "x[i]' = a x[i-1] + x[i]^2",
        "x[i][n+1] = a*x[i-1][n] + x[i][n]^2",
        "x[n+1][i] = a*x[n][i-1] + x^2",
        "x_i(n+1) = a x_{i-1}(n) + x_i(n)^2",
        "x_{n+1}(i) = a x_n(i-1) + x_n(i)^2",
        r"x_{i}' = a \cdot x_{i-1} + x_{i}^{2}",
        "x[i]' = a x[i + N - 1] + sum(j, (i == j) x[j]^2)",
        "x[i]' = a/2 (2 x[i-1]) + 1/N sum(j, x[i]^2)",
        "dx[i]/dt = a x[i-1] + x[i]^2",
        r"\frac{dx_i}{dt} = a x_{i-1} + x_i^2",
        r"\dot{x}_i = a x_{i-1} + x_i^2",
    ],
)
def test_spellings(equation):
    np.testing.assert_allclose(image(job_of(equation)), 0.3 * np.roll(X, 1) + X**2, rtol=1e-15)


@given(
    st.integers(1, 9),
    st.integers(-20, 20),
    st.sampled_from([("periodic", "wrap"), ("reflecting", "symmetric"), ("a", "constant")]),
)
def test_boundaries_are_numpys_paddings(count, shift, boundary):
    state, (name, mode) = np.linspace(1, 2, count), boundary
    tables = job_of(f"x[i][n+1] = exp(x[i + {shift}])", parameters={"N": count}, boundary=name)
    padded = np.pad(state, 20, mode, **({"constant_values": 0.3} if name == "a" else {}))
    np.testing.assert_array_equal(image(tables, state), np.exp(padded[20 + shift :][:count]))


@given(st.integers(0, 2**32 - 1), st.floats(0, 1))
def test_a_sum_over_a_network_is_the_same_however_sparse(seed, density):
    random = np.random.default_rng(seed)
    links = random.normal(size=(6, 6)) * (random.random((6, 6)) < density)
    text = "x[i][n+1] = sum(j, a A[i,j] sin(x[j] - x[i]))/N + mean(j, A_{ji} x_j) + sum(j, A[i][j])"
    wanted = (0.3 * links * np.sin(X - X[:, None])).mean(axis=1) + links.T @ X / 6 + links.sum(1)
    # The terms are added in another order.
    np.testing.assert_allclose(image(job_of(text, tables={"A": links})), wanted, atol=1e-14)


def test_statistics_over_sites_and_a_plain_variable():
    equations = "x[i]' = x[i] - mean(x) + std(x) z + x[N]\nz' = sum(x) + sum(i, i x[i]) + sum(j, z)"
    found = image(job_of(equations, start={"x": 0, "z": 0}), np.append(X, 2))
    wanted = [*(X - X.mean() + 2 * X.std() + X[-1]), X.sum() + X @ np.arange(1, 7) + 12]
    np.testing.assert_allclose(found, wanted, rtol=1e-14)


def test_a_lattice_with_a_term_that_has_sites():
    grid, let = RANDOM.random((3, 4)), {"g[i,j]": "x[i,j]^2 + j", "edge": "g[i+1,j] - g[i,j-1]"}
    found = image(job_of("x[i,j]' = edge + sum(x)", {"i": 3, "j": 4}, let=let), grid)
    g = grid**2 + np.arange(1, 5)
    wanted = np.roll(g, -1, 0) - np.roll(g, 1, 1) + grid.sum()
    np.testing.assert_allclose(found, wanted.ravel(), rtol=1e-14)


def test_age_classes_have_equations_of_their_own():
    equations = "x[1]' = sum(j, f[j] x[j])\nx[i]' = s[i-1] x[i-1]\nx[N]' = s[N-1] x[N-1] + a x[N]"
    f, s = RANDOM.random((2, 6))
    leslie = np.vstack([f, np.diag(s)[:-1]]) + np.diag([0] * 5 + [0.3])
    tables = job_of(equations, tables={"f": f, "s": s})
    np.testing.assert_allclose(image(tables), leslie @ X, rtol=1e-14)
    stored = json.loads(json.dumps(read(tables).describe()))
    assert read(stored).fingerprint == read(tables).fingerprint


def test_neighbours_from_a_list():
    links = RANDOM.integers(1, 7, (6, 2))
    tables = job_of("x[i]' = sum(k, x[L[i,k]])", {"i": 6, "k": 2}, tables={"L": links})
    np.testing.assert_allclose(image(tables), X[links - 1].sum(axis=1))


def test_starts_from_a_formula_a_list_and_a_table():
    equations, axes = "x[i]' = x[i]\ny[i]' = y[i]\nz[i]' = z[i]", {"a": [1, 2]}
    start = {"x": "a sin(i)", "y": X.tolist(), "z": "T"}
    tables = job_of(equations, start=start, tables={"T": X[::-1]}) | {"axes": axes}
    found = read_job(tables, {}).cells([np.arange(2)]).start
    wanted = [np.sin(np.arange(1, 7))[:, None] * [1, 2], *(np.c_[x, x] for x in (X, X[::-1]))]
    np.testing.assert_array_equal(found, np.vstack(wanted))


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n2,0\n",
        "\ufeff0;1,5\r\n2;0\r\n\r\n",
        "0,1.5,,\n2,0,,\n",
        "0 1.5\n2  0",
        "0\t1.5\n2\t0\n",
        ",0,1\n0,0,1.5\n1,2,0\n",
        '"","a","b"\n"a",0,1.5\n"b",2,0\n',
        "# links\nV1,V2\n0,1.5\n2,0\n",
    ],
)
def test_tables_as_spreadsheets_save_them(text):
    Path("job").mkdir()
    Path("job/links.csv").write_bytes(text.encode())
    Path("job/job.toml").write_text(
        '[model]\nequations = "x[i][n+1] = sum(j, A[i,j] x[j])"\nindices = { i = 2, j = 2 }\n'
        '[start]\nx = 1\n[tables]\nA = "links.csv"\n'
    )
    assert read("job/job.toml").describe()["tables"] == {"A": [[0, 1.5], [2, 0]]}


def test_a_large_table_is_stored_exactly_and_changes_the_fingerprint():
    links = RANDOM.random((80, 80))
    np.save("links.npy", links)
    tables = job_of("x[i]' = sum(j, A[i,j] x[j])", tables={"A": "links.npy"}, parameters={"N": 80})
    job = read(tables)
    Path("links.npy").unlink()
    assert read(json.loads(json.dumps(job.describe()))).fingerprint == job.fingerprint
    links[3, 4] += 1e-15
    assert read(tables | {"tables": {"A": links}}).fingerprint != job.fingerprint


def test_sites_and_boundary_change_the_fingerprint():
    ring = "x[i]' = x[i-1]"
    jobs = [job_of(ring), job_of(ring, {"i": 7}), job_of(ring, boundary="reflecting")]
    assert len({read(job).fingerprint for job in [*jobs, job_of(ring, boundary=0)]}) == 4


def test_a_jobs_own_names_still_win():
    model = {"equations": "x[n+1] = sum (1 - x) + mean i", "let": {"mean": "2 std"}}
    tables = {"model": model, "parameters": {"sum": 2, "std": 3, "i": 5}, "start": {"x": 0}}
    assert image(tables, [0.25]) == [31.5]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (job_of("x[i]' = x[j]"), r"differs from one j to the next"),
        (job_of("x[i]' = x[i]\nz' = x", start={"x": 0, "z": 0}), "differs from one i"),
        (job_of("x[i]' = x[0]"), "no site 0. They are numbered from 1 to 6"),
        (job_of("x[i]' = x[i/2]"), "comes to 0.5"),
        (job_of("x[i]' = x[i + a]"), "parameters that are whole numbers"),
        (job_of("x[i]' = x[floor(x[i])]"), "only indices"),
        (job_of("x[i]' = x[i, j]"), "takes one index, not 2"),
        (job_of("x[i]' = sum(A[i,j] x[j])", tables={"A": np.eye(6)}), "could run over i or j"),
        (job_of("x[i]' = A x[i]", tables={"A": np.eye(6)}), "table as a whole"),
        (job_of("x[i]' = sum(j, A[i,j] x[j])", tables={"A": np.eye(5)}), "A has 5 entries along"),
        (job_of("x[i]' = x[i]", tables={"A": [[1, 2], [3]]}), "unlike lengths"),
        (job_of("x[i]' = x[i]", tables={"A": [1, np.nan]}), r"no finite number at \[2\]"),
        (job_of("x[i]' = x[i]", tables={"A": "absent.csv"}), "absent.csv"),
        (job_of("x[i]' = x[i]") | {"axes": {"N": [3, 4]}}, "cannot be an axis"),
        (job_of("x[i]' = x[i]", parameters={"N": 20_000}), "limit of 16,384"),
        (job_of("x[i]' = x[i]", {"n": 4}), "another letter"),
        (job_of("x' = x"), "no equation has an index"),
        (job_of("x[i]' = x[i]\nx[9]' = 0"), "is for no site"),
        (job_of("x[i]' = x[i]", boundary="closed"), '"periodic", "reflecting", or the value'),
        (job_of("x[i]' = x[i]", start={"x": [1, 2]}), r"has the shape \[2\]"),
        (job_of("x[i]' = x[i]", start={"x": "j"}), "differs from one j"),
        (job_of("dx[i]/dt = -x[i]", section={"crossing": "x - 1"}), "pick one site"),
        (job_of("x[i]' = x", parameters={"N": 300}) | {"measure": "spectrum"}, "exponents = 8"),
        (job_of("x[i]' = x", parameters={"N": 300}) | {"measure": "equilibrium"}, "is 256"),
        ({"model": {"equations": "x[i]' = x[i]"}}, "declare them"),
        ({"model": "logistic", "measure": "synchrony"}, "several sites"),
        ({"model": "logistic", "tables": {"A": [1]}}, "for a model with sites"),
    ],
)
def test_mistakes_are_refused_by_name(tables, message):
    with pytest.raises(scanner.InputError, match=message):
        read(tables)


def test_a_built_model_keeps_its_size_through_a_pickle_and_says_so():
    model = pickle.loads(pickle.dumps(scanner.list_models()["logistic-ring"]))
    assert len(read({"model": model}).model.variables) == 100
    with pytest.raises(scanner.InputError, match="built with N = 100"):
        read({"model": model, "parameters": {"N": 5}})


def test_the_model_is_explained_with_its_indices():
    text = run("models", "metapopulation", "--toml").output
    Path("own.toml").write_text(text, encoding="utf-8")
    Path("job.toml").write_text('model = "own.toml"\n[parameters]\nN = 7\n')
    explained = run("models", "job.toml").output
    assert (
        "hosts[i - 1]" in explained and "i runs from 1 to 7; the boundary is periodic" in explained
    )
