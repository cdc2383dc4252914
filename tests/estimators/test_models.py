import numpy as np
import pandas as pd
import pytest
from helpers import DATA, panel, real, seeds
from pypfopt.risk_models import CovarianceShrinkage
from scipy import sparse
from scipy.sparse import diags_array
from scipy.stats import norm
from sklearn.covariance import OAS, ledoit_wolf
from sklearn.linear_model import Lasso, lasso_path

from rollfolio.datasets import read_returns
from rollfolio.estimators import (
    EWMA,
    QIS,
    Auto,
    Blend,
    ContractError,
    Estimate,
    EstimationError,
    Estimator,
    LedoitWolf,
    LowRank,
    Memory,
    Nodewise,
    Poet,
    Sample,
    Sklearn,
    Space,
    VolScaled,
    check_estimator,
    on_demand,
)
from rollfolio.estimators.models.moments import moments
from rollfolio.strategies import GMV, Context

SETTINGS = {
    "space-none": Space(weighting="none"),
    "space-variance": Space(weighting="variance"),
    "space-degree": Space(weighting="degree"),
    "space-raw": Space(standardize=False, penalty=1.86, alpha=1),
    "nodewise": Nodewise(),
    "nodewise-published": Nodewise(published=True),
    **{
        f"poet-{rule}": Poet(factors=2, threshold=1, rule=rule) for rule in ("soft", "hard", "scad")
    },
}
REFERENCES = sorted((DATA / "reference").glob("*.*.csv"))
DEFAULTS = [
    Space(),
    Space(weighting="none"),
    Nodewise(),
    Poet(),
    LedoitWolf(),
    QIS(),
    EWMA(),
    Auto(),
]


def gap(actual, expected):
    return np.abs(actual - expected).max() / np.abs(expected).max()


def gmv(estimate):
    a = estimate.solve(np.ones(len(estimate.mean)))
    return a / a.sum()


def window(periods, assets, seed=0):
    return panel(periods, assets, seed).to_numpy().copy()


@pytest.mark.parametrize("file", REFERENCES, ids=lambda file: file.stem)
@pytest.mark.parametrize("tile_bytes", [200_000, 1500], ids=["whole", "in bands"])
def test_matches_the_r_packages(file, tile_bytes, monkeypatch):
    monkeypatch.setattr("rollfolio.estimators.kernels.joint_lasso.TILE_BYTES", tile_bytes)
    shape, case = file.stem.split(".")
    estimate = SETTINGS[case].fit(
        pd.read_csv(file.with_name(f"{shape}.csv"), index_col=0).to_numpy()
    )
    matrix, tolerance = (
        (estimate.covariance, 1e-7) if "poet" in case else (estimate.precision, 1e-4)
    )
    assert gap(matrix, np.loadtxt(file, delimiter=",")) < tolerance
    assert estimate.diagnostics["converged"] and not estimate.repairs


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("shape", [(120, 20), (36, 48), (20, 90)])
def test_ledoit_wolf_matches_scikit_learn(shape, center):
    returns = window(*shape)
    expected = ledoit_wolf(returns, assume_centered=not center)[0]
    estimate = LedoitWolf(center=center).fit(returns)
    assert gap(estimate.covariance, expected) < 1e-10
    assert gap(estimate.precision, np.linalg.inv(expected)) < 1e-9


@pytest.mark.parametrize("estimator", DEFAULTS, ids=lambda e: e.display_name)
@pytest.mark.parametrize("shape", [(150, 30), (60, 160)])
def test_the_unit_of_returns_does_not_change_gmv(estimator, shape):
    returns = window(*shape)
    for factor in (100, 0.01):
        assert gap(gmv(estimator.fit(returns * factor)), gmv(estimator.fit(returns))) < 1e-4


@pytest.mark.parametrize("seed", seeds(3))
def test_a_space_round_is_a_lasso_on_the_stacked_design(seed):
    returns = window(40, 9, seed)
    n, p = returns.shape
    z = (returns - returns.mean(axis=0)) / returns.std(axis=0, ddof=1)
    pairs = np.triu_indices(p, 1)
    design = np.zeros((p, n, len(pairs[0])))
    for k, (i, j) in enumerate(zip(*pairs, strict=True)):
        design[i, :, k], design[j, :, k] = z[:, j], z[:, i]
    level = 0.4 * np.sqrt(n) * norm.ppf(1 - 0.1 / (2 * p**2))
    lasso = Lasso(level / (n * p), fit_intercept=False, tol=1e-13, max_iter=10**6)
    expected = lasso.fit(design.reshape(n * p, -1), z.T.ravel()).coef_
    precision = Space(penalty=0.4, iterations=1).fit(returns).precision
    root = np.sqrt(precision.diagonal())
    assert np.abs(-(precision / np.outer(root, root))[pairs] - expected).max() < 1e-5


def test_space_is_converged_to_1e_5_on_the_real_panel():
    frame = pd.read_parquet(real("sp500_daily.parquet")).iloc[:964]
    returns = frame.iloc[:, 2:].to_numpy() - frame[["IRX"]].to_numpy() / 25200
    published = SETTINGS["space-raw"]
    fits = [
        e.fit(returns).precision
        for e in (published, published.model_copy(update={"tolerance": 1e-11}))
    ]
    loose, tight = (m / np.sqrt(np.outer(m.diagonal(), m.diagonal())) for m in fits)
    assert np.abs(loose - tight).max() < 1e-5


def test_bic_takes_the_least_criterion_of_its_grid():
    returns = window(200, 12)
    variance = returns.var(axis=0, ddof=1)

    def criterion(penalty):
        estimate = Space(penalty=penalty).fit(returns)
        rss = 200 / (estimate.precision.diagonal() * variance)
        return 200 * np.log(rss).sum() + np.log(200) * 2 * estimate.diagnostics["edges"]

    grid = 2 * np.sqrt(200) / norm.ppf(1 - 0.1 / (2 * 12**2)) * 0.85 ** np.arange(25)
    best = min(grid, key=criterion)
    assert grid[0] > best > grid[-1]
    assert Space(penalty="bic").fit(returns).diagnostics["penalty"] == pytest.approx(best)


def test_space_says_when_its_work_runs_out():
    diagnostics = Space(penalty=0.3, max_sweeps=5).fit(window(40, 80)).diagnostics
    assert not diagnostics["converged"] and diagnostics["sweeps"] <= 15


@pytest.mark.parametrize(("n", "p"), [(90, 14), (24, 30)])
def test_nodewise_matches_scikit_learns_paths(n, p):
    returns = window(n, p, seed=3)
    returns[:, 1:4] += 2 * returns[:, :1]  # close substitutes make coefficients leave the path
    z = (returns - returns.mean(axis=0)) / returns.std(axis=0)
    rows = np.eye(p)
    for j in range(p):
        others = np.delete(z, j, axis=1)
        top = np.abs(others.T @ z[:, j]).max() / n
        grid = np.geomspace(top, top * (0.01 if n < p - 1 else 1e-4), 100)
        path = lasso_path(others, z[:, j], alphas=grid, tol=1e-12, max_iter=10**6)[1]
        size = (np.abs(path) > 1e-10).sum(axis=0)
        rss = ((z[:, [j]] - others @ path) ** 2).mean(axis=0)
        criterion = np.log(rss) + size * np.log(p) * np.log(np.log(n)) / n
        k = np.where(np.maximum.accumulate(size) > n / 2, np.inf, criterion).argmin()
        rows[j] = np.insert(-path[:, k], j, 1) / (rss[k] + grid[k] * np.abs(path[:, k]).sum())
    expected = (rows + rows.T) / 2 / np.outer(returns.std(axis=0), returns.std(axis=0))
    assert gap(Nodewise().fit(returns).precision, expected) < 1e-6


def test_poet_picks_factors_and_threshold_by_the_definition():
    rng = np.random.default_rng(1)
    n, p = 40, 200
    returns = rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) + rng.normal(size=(n, p))
    centred = returns - returns.mean(axis=0)
    vectors = np.linalg.eigh(centred.T @ centred)[1][:, -3:]
    common = centred @ vectors @ vectors.T
    products = (centred - common)[:, :, None] * (centred - common)[:, None, :]
    remainder, spread = products.mean(axis=0), products.std(axis=0, ddof=1)
    for constant in np.arange(0.5, 5, 0.1):
        cut = constant * (np.sqrt(np.log(p) / n) + p**-0.5) * spread * (1 - np.eye(p))
        kept = np.sign(remainder) * np.maximum(np.abs(remainder) - cut, 0)
        if np.linalg.eigvalsh(kept)[0] > 0:
            break
    estimate = Poet().fit(returns)
    assert estimate.diagnostics["factors"] == 3
    assert gap(estimate.covariance, common.T @ common / n + kept) < 1e-9
    assert Poet(rule="hard").fit(returns).diagnostics["penalty"] > 0.5


@pytest.mark.parametrize("target", ["constant-correlation", "single-factor"])
def test_structured_targets_match_the_papers_sums(target):
    returns = window(80, 7, seed=5)
    returns[:, :3] += returns[:, 3:4]
    x = returns - returns.mean(axis=0)
    n, p = x.shape
    s = x.T @ x / n
    deviations = x[:, :, None] * x[:, None, :] - s
    sd, m = np.sqrt(s.diagonal()), x.mean(axis=1)
    average = (s / np.outer(sd, sd))[np.triu_indices(p, 1)].mean()
    c, v = m @ x / n, m @ m / n
    prior, rho = s.copy(), 0.0
    for i, j in np.ndindex(p, p):
        if i == j:
            rho += deviations[:, i, i].var()
        elif target == "constant-correlation":
            prior[i, j] = average * sd[i] * sd[j]
            own = sd[j] / sd[i] * deviations[:, i, i] + sd[i] / sd[j] * deviations[:, j, j]
            rho += average / 2 * (own * deviations[:, i, j]).mean()
        else:
            prior[i, j] = c[i] * c[j] / v
            lever = (c[j] * v * x[:, i] + c[i] * v * x[:, j] - c[i] * c[j] * m) / v**2
            rho += (lever * m * x[:, i] * x[:, j]).mean() - prior[i, j] * s[i, j]
    share = (deviations.var(axis=0).sum() - rho) / ((s - prior) ** 2).sum() / n
    assert 0 < share < 1
    assert gap(LedoitWolf(target=target).fit(returns).covariance, s + share * (prior - s)) < 1e-10


@pytest.mark.parametrize("shape", [(80, 7), (30, 50)])
@pytest.mark.parametrize("target", ["constant-correlation", "single-factor"])
def test_structured_targets_match_pyportfolioopt(target, shape):
    returns = panel(*shape, seed=5)
    returns.iloc[:, :3] += returns.iloc[:, 3:4].to_numpy()
    peer = CovarianceShrinkage(returns, returns_data=True, frequency=1)
    peer.S = returns.cov(ddof=0).to_numpy()  # for one target it would take the divisor n − 1
    expected = peer.ledoit_wolf(target.replace("-", "_")).to_numpy()
    assert 0 < peer.delta < 1
    assert gap(LedoitWolf(target=target).fit(returns).covariance, expected) < 1e-10


@pytest.mark.parametrize(("n", "p"), [(400, 150), (120, 240)])
def test_qis_comes_close_to_the_best_eigenvalues_for_its_eigenvectors(n, p):
    true = np.diag(np.repeat([1.0, 3.0, 10.0], p // 3))
    returns = np.random.default_rng(0).normal(size=(n, p)) @ np.sqrt(true)
    sample = np.cov(returns, rowvar=False)
    vectors = np.linalg.eigh(sample)[1]
    oracle = (vectors * np.diag(vectors.T @ true @ vectors)) @ vectors.T
    estimate = QIS().fit(returns).covariance
    worst, ours, best = (((m - true) ** 2).sum() for m in (sample, estimate, oracle))
    assert (worst - ours) / (worst - best) > 0.9
    assert estimate.trace() == pytest.approx(sample.trace())


def test_ewma_is_numpys_weighted_covariance_with_shrunk_correlations():
    returns = window(30, 50)
    weighted = np.cov(returns, rowvar=False, aweights=0.5 ** (np.arange(30)[::-1] / 10), ddof=0)
    expected = 0.8 * weighted + 0.2 * np.diag(weighted.diagonal())
    assert gap(EWMA(halflife=10, shrinkage=0.2).fit(returns).covariance, expected) < 1e-12
    assert not EWMA().fit(returns).repairs


def test_vol_scaled_divides_by_the_earlier_forecast_and_scales_back():
    returns = window(60, 5)
    centred = returns - returns.mean(axis=0)
    squares = pd.DataFrame(np.vstack([centred.var(axis=0), centred**2]))
    forecast = np.sqrt(squares.ewm(halflife=9, adjust=False).mean().to_numpy())
    for inner in (Sample(), Space()):
        expected = inner.fit(centred / forecast[:-1]).covariance * np.outer(
            forecast[-1], forecast[-1]
        )
        assert gap(VolScaled(estimator=inner, halflife=9).fit(returns).covariance, expected) < 1e-6


def test_blends_average_what_they_say():
    returns, parts = window(80, 10), (LedoitWolf(), Space())
    one, other = (part.fit(returns) for part in parts)
    views = {
        "covariances": lambda e: e.covariance,
        "precisions": lambda e: e.precision,
        "portfolios": gmv,
    }
    for combine, view in views.items():
        blend = Blend(estimators=parts, weights=(3, 1), combine=combine).fit(returns)
        assert gap(view(blend), 0.75 * view(one) + 0.25 * view(other)) < 1e-9


def test_the_adapter_takes_an_object_or_an_import_path():
    returns = window(50, 8)
    for adapter in (Sklearn(OAS()), Sklearn(estimator="sklearn.covariance.OAS")):
        assert gap(adapter.fit(returns).covariance, OAS().fit(returns).covariance_) < 1e-14
        assert adapter.display_name == "OAS"
    with pytest.raises(ValueError, match="cannot build"):
        Sklearn("sklearn.covariance.Nothing")


@pytest.mark.parametrize("estimator", DEFAULTS, ids=lambda e: e.display_name)
def test_identical_columns_do_not_break_a_fit(estimator):
    returns = window(80, 10)
    returns[:, 7] = returns[:, 2]
    assert np.isfinite(gmv(estimator.fit(returns))).all()


def test_rolling_sums_do_not_drift_over_thousands_of_steps_or_an_extreme_return():
    history = window(4000, 8)
    history[[700, 2501], [3, 5]] = 3166.5, 1e6
    memory, worst = Memory(), 0.0
    for start in range(3900):
        returns = history[start : start + 100]
        expected = np.cov(returns, rowvar=False, ddof=0)
        scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        worst = max(worst, np.abs((moments(returns, memory)[1] - expected) / scale).max())
    assert worst < 1e-11


def test_warm_starts_survive_a_change_of_universe():
    frame, memory = panel(200, 40), Memory()
    # Two assets that are uncorrelated with the rest, so that only the numbering changes.
    frame[["OLD", "NEW"]] = np.linalg.svd(frame - frame.mean())[0][:, -2:]
    for columns in (["OLD", *frame.columns[:40]], [*frame.columns[39::-1], "NEW"]):
        returns, memory.assets = frame[columns].to_numpy(), tuple(columns)
        warm = Space().refit(returns, memory)
    cold = Space().fit(returns)
    assert gap(warm.precision, cold.precision) < 1e-5
    assert warm.diagnostics["sweeps"] < cold.diagnostics["sweeps"] / 4


@pytest.mark.parametrize(
    "estimator", [*DEFAULTS, Sample(), VolScaled()], ids=lambda e: e.display_name
)
def test_built_in_estimators_keep_the_contract(estimator):
    assert check_estimator(estimator) is None


def test_the_contract_check_names_the_broken_rule():
    class Writes(Estimator):
        def fit(self, returns):
            returns -= returns.mean(axis=0)

    class Random(Estimator):
        def fit(self, returns):
            return Estimate(
                returns.mean(axis=0), np.diag(np.random.uniform(1, 2, returns.shape[1]))
            )

    for cls, rule in ((Writes, "read-only"), (Random, "window alone")):
        with pytest.raises(ContractError, match=rule):
            check_estimator(cls)


def test_sparse_solves_agree_with_dense_ones_and_notice_an_indefinite_matrix():
    returns = window(60, 900)
    estimate = Poet(factors=1, threshold=1.1).fit(returns)
    assert isinstance(estimate.given, LowRank) and estimate.diagnostics["edges"] > 0
    assert gap(estimate.solve(returns[0]), np.linalg.solve(estimate.covariance, returns[0])) < 1e-9
    for coupling, repairs in ((0.49, 0), (0.51, 1)):
        chain = diags_array([coupling, 1.0, coupling], offsets=[-1, 0, 1], shape=(900, 900))
        assert len(Estimate(returns[0], precision=chain).repairs) == repairs


def test_an_estimate_offers_both_matrices_in_every_form():
    low_rank = LowRank(window(9, 2), np.full(9, 1e-4))
    matrix, b = low_rank.toarray(), np.arange(9.0)
    for given in (
        {"covariance": matrix},
        {"covariance": low_rank},
        {"precision": np.linalg.inv(matrix)},
    ):
        estimate = Estimate(b, **given)
        assert gap(estimate.covariance, matrix) < 1e-12
        assert gap(estimate.solve(b), np.linalg.solve(matrix, b)) < 1e-12
        assert estimate.variance(b) == pytest.approx(b @ matrix @ b)


@pytest.mark.parametrize(
    ("matrix", "repair"),
    [
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 1], [1, 1]], "positive definite"),
        ([[1, 0.5], [0.1, 1]], "symmetric"),
    ],
)
def test_a_repair_is_recorded(matrix, repair):
    estimate = Estimate([0, 0], covariance=matrix)
    assert repair in estimate.repairs[0]
    assert np.linalg.eigvalsh(estimate.covariance)[0] > 0


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [(np.eye(3), "shape"), ([[1, 0], [0, np.nan]], "NaN"), ([[1, 0], [0, 0]], "diagonal")],
)
def test_a_hopeless_matrix_is_refused(matrix, cause):
    with pytest.raises(EstimationError, match=cause):
        Estimate([0, 0], covariance=matrix)


def wide_panel(assets):
    return read_returns(market={"name": "equity", "n_assets": assets, "periods": 120}).to_numpy()


def test_a_large_sparse_matrix_is_repaired_as_a_dense_one_is():
    matrix = sparse.random_array((900, 900), density=0.004, random_state=0) * 0.3
    matrix = (matrix + matrix.T + sparse.eye_array(900)).tolil()
    matrix[0, 1] = matrix[1, 0] = matrix[2, 3] = matrix[3, 2] = 1.4
    quick, slow = (Estimate(np.zeros(900), precision=m) for m in (matrix.tocsr(), matrix.toarray()))
    assert quick.repairs == slow.repairs != []
    assert np.abs(quick.precision - slow.precision).max() < 1e-9


def test_wide_poet_takes_the_least_threshold_that_leaves_it_definite():
    x = wide_panel(850)
    estimate = Poet().fit(x)
    count, constant = estimate.diagnostics["factors"], estimate.diagnostics["penalty"]
    centred = x - x.mean(axis=0)
    vectors = np.linalg.svd(centred, full_matrices=False)[2][:count]
    common = centred @ vectors.T @ vectors
    residuals = centred - common
    remainder = residuals.T @ residuals / 120
    spread = np.sqrt(((residuals**2).T @ residuals**2 - 120 * remainder**2) / 119)
    np.fill_diagonal(spread, 0)

    def thresholded(level):
        cut = level * (np.sqrt(np.log(850) / 120) + 850**-0.5) * spread
        return np.sign(remainder) * np.maximum(np.abs(remainder) - cut, 0)

    assert np.linalg.eigvalsh(thresholded(constant - 0.1))[0] < 0 and not estimate.repairs
    assert np.allclose(
        estimate.covariance, common.T @ common / 120 + thresholded(constant), atol=1e-13
    )


@pytest.mark.parametrize("estimator", [LedoitWolf(), Space(), Auto(recipe=2)], ids=str)
def test_the_solver_needs_no_whole_covariance(estimator, monkeypatch):
    x = wide_panel(600)
    context = Context(None, tuple(map(str, range(600))), x, 252)
    allocator = GMV(long_only=True, exposure_bounds={"beta": (0, 0.5)})
    expected = allocator.allocate(estimator.fit(x), context)
    monkeypatch.setattr(on_demand, "ON_DEMAND_FROM", 0)
    estimate = estimator.fit(x)
    assert allocator.allocate(estimate, context) == pytest.approx(expected, abs=1e-7)
    assert "covariance" not in vars(estimate) or np.count_nonzero(expected) > 60
