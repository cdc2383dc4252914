"""The ways of dividing by a large sparse matrix, against numpy's dense routines and cvxpy."""

import pickle
from datetime import date

import cvxpy as cp
import numpy as np
import pytest
from helpers import seeds, stocks
from scipy import sparse

from rollfolio.estimators import Estimate, FactorSpace, LowRank, Space
from rollfolio.estimators.estimate import log_determinant
from rollfolio.strategies import GMV, Context

SIZE = 900


@pytest.fixture(params=["elimination", "iteration"])
def method(request, monkeypatch):
    if request.param == "iteration":
        monkeypatch.setattr("rollfolio.estimators.linalg.solvers.ITERATIVE_FROM", 100)


def graph(seed, least_eigenvalue):
    """A matrix with hubs, cliques and lone assets, in units that differ a hundredfold."""
    rng = np.random.default_rng(seed)
    links = sparse.random_array((SIZE, SIZE), density=0.002 * (seed % 3), random_state=seed).tolil()
    links[0, 1:300] = 0.1
    for first in range(600, 800, 10):
        links[first : first + 10, first : first + 10] = np.triu(rng.random((10, 10)), 1)
    links = -(links + links.T).toarray() * (1 - np.eye(SIZE))
    unit = np.eye(SIZE) + links * (least_eigenvalue - 1) / np.linalg.eigvalsh(links)[0]
    units = 10 ** rng.uniform(1, 3, SIZE)
    return sparse.csr_array(unit * np.outer(units, units))


@pytest.mark.parametrize("seed", seeds(4))
def test_every_figure_equals_the_dense_inverses(seed, method):
    rng, matrix = np.random.default_rng(seed), graph(seed, 0.02)
    whole = matrix.toarray()
    if seed % 2:
        loadings = rng.normal(0, 1, (SIZE, 2)) * np.sqrt(whole.diagonal()[:, None] / SIZE) / 20
        matrix, whole = LowRank(loadings, matrix, -1), whole - loadings @ loadings.T
    estimate, inverse = Estimate(np.zeros(SIZE), precision=matrix), np.linalg.inv(whole)
    root, weights = np.sqrt(inverse.diagonal()), rng.normal(size=SIZE)
    assert estimate.repairs == []
    assert estimate.variance(weights) == pytest.approx(weights @ inverse @ weights, rel=1e-10)
    assert estimate.variances == pytest.approx(root**2, rel=1e-10, abs=0)
    assert np.abs((estimate.covariance - inverse) / np.outer(root, root)).max() < 1e-10
    assert log_determinant(estimate) == pytest.approx(-np.linalg.slogdet(whole)[1], rel=1e-12)
    assert pickle.loads(pickle.dumps(estimate)).variance(weights) == estimate.variance(weights)


@pytest.mark.parametrize(("least", "repairs"), [(1e-6, 0), (-1e-6, 1), (-0.2, 1)])
def test_only_an_indefinite_matrix_is_repaired(least, repairs, method):
    assert len(Estimate(np.zeros(SIZE), precision=graph(1, least)).repairs) == repairs


@pytest.mark.parametrize("estimator", [Space(penalty=0.5), FactorSpace(factors=1)], ids=repr)
def test_a_long_only_book_needs_no_factorisation(estimator, monkeypatch):
    returns = stocks(150, 160)
    root = np.linalg.cholesky(1e4 * estimator.fit(returns).covariance).T
    w = cp.Variable(160)
    cp.Problem(cp.Minimize(cp.sum_squares(root @ w)), [w >= 0, w <= 0.05, cp.sum(w) == 1]).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    monkeypatch.setattr("rollfolio.estimators.linalg.solvers.ITERATIVE_FROM", 10)
    monkeypatch.setattr("rollfolio.estimators.on_demand.ON_DEMAND_FROM", 10)
    monkeypatch.setattr("rollfolio.strategies.optimiser.solver.DUAL_FROM_SEGMENTS", 10)
    estimate = estimator.fit(returns)
    monkeypatch.setattr("rollfolio.estimators.linalg.sparse_solvers.eliminate", None)
    context = Context(date(2020, 1, 1), tuple(returns), returns.to_numpy(), 252)
    weights = GMV(long_only=True, max_weight=0.05).allocate(estimate, context)
    assert 20 < np.count_nonzero(weights) < 160
    assert weights == pytest.approx(w.value, abs=1e-6)
