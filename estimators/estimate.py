"""What an estimator returns: a mean and a matrix that has been checked."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from rollfolio.assets import Array, Names, along, are_positions, labels_of, positions, read_only
from rollfolio.errors import plain_text
from rollfolio.estimators.linalg.cholesky import Solver
from rollfolio.estimators.linalg.definiteness import made_positive_definite
from rollfolio.estimators.linalg.matrices import (
    SPARSE_FROM,
    LowRank,
    dense,
    is_positive_diagonal,
    rescaled,
)
from rollfolio.estimators.linalg.solvers import Asymmetric, Woodbury, factorise
from rollfolio.notices import ROUTINE, Notice

if TYPE_CHECKING:
    import pandas as pd

Diagnostics = dict[str, float | int | bool | str]


class EstimationError(ValueError):
    """No usable estimate can be made from this window."""


class Estimate:
    """A mean with a covariance or a precision matrix; the other is computed when asked for.

    The matrix may be an array, a scipy sparse matrix or a `LowRank`. If it is not symmetric or not
    positive definite it is repaired, and `repairs` says how. `symmetric=False` keeps an asymmetric
    precision as it is, as nodewise does when `published`; only the closed-form allocators can use
    that. `diagnostics` holds numbers or text about the fit, such as `penalty`, `edges`, `factors`
    and `converged`.

    All figures are per period. `kind` says which matrix was given, "covariance" or "precision";
    `given` is that matrix in its own form, and `matrix` the same after any repair.

    `assets` names the entries, if the mean or the matrix had labels or `fit` had a DataFrame. A
    labelled argument, here or of a method, is then matched by name.

    Example:
    >>> import rollfolio as rf
    >>> estimate = rf.Estimate(mean=[0.0, 0.0], covariance=[[4.0, 1.0], [1.0, 2.0]])
    >>> estimate.variance([0.5, 0.5])
    2.0
    """

    assets: Names | None
    matrix: Any
    given: Any

    def __init__(
        self,
        mean: ArrayLike,
        covariance: Any = None,
        precision: Any = None,
        *,
        diagnostics: Mapping[str, Any] | None = None,
        symmetric: bool = True,
    ) -> None:
        if (covariance is None) == (precision is None):
            raise EstimationError("an Estimate takes exactly one of covariance= and precision=")
        if not symmetric and precision is None:
            raise EstimationError("only a precision matrix may be left asymmetric")
        given = precision if covariance is None else covariance
        if len(shape := np.shape(given)) == 2 and shape[0] != shape[1]:
            name = "precision" if covariance is None else "covariance"
            raise EstimationError(f"the {name} is not square: it has shape {shape}, not (p, p)")
        try:
            assets, mean, given = _aligned(mean, given)
        except ValueError as error:
            raise EstimationError(str(error)) from None
        covariance, precision = (None, given) if covariance is None else (given, None)
        self._take(mean, covariance, precision, plain_diagnostics(diagnostics or {}), symmetric)
        self.assets = assets
        self._check()
        if symmetric and not _is_symmetric(self.matrix):
            self.matrix = (dense(self.matrix) + dense(self.matrix).T) / 2
            text = f"{self.kind} not symmetric: averaged with its transpose"
            self.repairs.append(Notice(text, "made-symmetric", ROUTINE))
        self._inverse = self._factorised()

    def _take(
        self, mean: Any, covariance: Any, precision: Any, diagnostics: Diagnostics, symmetric: bool
    ) -> None:
        kind = "precision" if covariance is None else "covariance"
        matrix = precision if covariance is None else covariance
        if hasattr(matrix, "tocsr"):
            matrix = matrix.tocsr().astype(np.float64, copy=False)
        elif not isinstance(matrix, LowRank):
            matrix = np.atleast_2d(np.asarray(matrix, dtype=np.float64))
        self.mean = read_only(np.array(mean, dtype=np.float64))
        self.assets = None
        self.diagnostics, self.symmetric, self.kind = diagnostics, symmetric, kind
        self.repairs: list[str] = []
        self.given = self.matrix = matrix

    @cached_property
    def _inverse(self) -> Solver:
        self._check()
        return self._factorised()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_inverse"}

    @cached_property
    def covariance(self) -> Array:
        """The covariance per period, as a read-only p × p array."""
        return self._as_array("covariance")

    @cached_property
    def precision(self) -> Array:
        """The covariance's inverse, as a read-only p × p array."""
        return self._as_array("precision")

    @cached_property
    def variances(self) -> Array:
        """Each asset's variance per period, which is quicker than the whole covariance."""
        if self.kind == "covariance":
            return read_only(np.array(self.matrix.diagonal()))
        return read_only(self._inverse.inverse_diagonal())

    def solve(self, b: ArrayLike) -> Array:
        """Return precision @ b without forming an inverse. `b` has a row for each asset."""
        return self._apply("precision", along(b, self.assets, "the operand"))

    def variance(self, weights: ArrayLike) -> float:
        """Return the variance per period predicted for these `weights`, in order or by name."""
        aligned = along(weights, self.assets, "the portfolio")
        return float(aligned @ self._apply("covariance", aligned))

    def to_frame(self, which: str = "covariance") -> "pd.DataFrame":
        """Label a matrix. `which` is "covariance", "precision", "correlation" or "mean"."""
        import pandas as pd

        labels = pd.RangeIndex(len(self.mean)) if self.assets is None else pd.Index(self.assets)
        if which == "mean":
            return pd.DataFrame({"mean": self.mean}, labels)
        if which not in ("covariance", "precision", "correlation"):
            raise ValueError(f"which must be covariance, precision, correlation or mean: {which!r}")
        matrix = self.precision if which == "precision" else self.covariance
        if which == "correlation":
            matrix = rescaled(matrix, matrix.diagonal() ** -0.5)
        return pd.DataFrame(matrix, labels, labels, copy=True)

    def __repr__(self) -> str:
        return f"<Estimate: {self.kind} of {len(self.mean)} assets, {self.diagnostics}>"

    def _apply(self, kind: str, b: ArrayLike) -> Array:
        operand = np.asarray(b, dtype=np.float64)
        return np.asarray(self.matrix @ operand) if kind == self.kind else self._inverse(operand)

    def _as_array(self, kind: str) -> Array:
        return read_only(dense(self.matrix) if kind == self.kind else self._inverse.inverse())

    def _check(self) -> None:
        matrix = self.matrix
        if isinstance(matrix, LowRank):
            entries = [matrix.loadings, matrix.specific.data]
        else:
            entries = [matrix if isinstance(matrix, np.ndarray) else matrix.data]
        if self.mean.ndim != 1 or matrix.shape != (len(self.mean),) * 2:
            raise EstimationError(
                f"the mean has shape {self.mean.shape} and the {self.kind} {matrix.shape}; "
                "they must be (p,) and (p, p)"
            )
        if not np.isfinite(self.mean).all():
            raise EstimationError("the mean holds NaN or infinite values")
        if not all(np.isfinite(part).all() for part in entries):
            raise EstimationError(f"the {self.kind} holds NaN or infinite values")
        if (faulty := (matrix.diagonal() <= 0).nonzero()[0]).size:
            raise EstimationError(
                f"the {self.kind}'s diagonal is not positive in column(s) {faulty[:5].tolist()}"
            )

    def _factorised(self) -> Solver:
        if not self.symmetric:
            return Asymmetric(self.matrix)
        solver = factorise(self.matrix)
        if solver is None:
            self.matrix, change = made_positive_definite(self.matrix)
            self.repairs.append(
                Notice(f"{self.kind} not positive definite: {change}", "made-definite", ROUTINE)
            )
            solver = factorise(self.matrix)
        if solver is None:
            raise EstimationError(f"the {self.kind} could not be made positive definite")
        return solver


def definite(
    mean: Array,
    covariance: Any = None,
    precision: Any = None,
    diagnostics: Mapping[str, Any] | None = None,
    symmetric: bool = True,
) -> Estimate:
    """An estimate that is sound by construction. It is checked and factorised only if needed."""
    estimate = Estimate.__new__(Estimate)
    estimate._take(mean, covariance, precision, dict(diagnostics or {}), symmetric)
    return estimate


def of_window(returns: Array) -> Estimate:
    """The sample's own mean and covariance, to stand in where a strategy has no estimator."""
    loadings = (returns - (mean := returns.mean(axis=0))).T
    loadings /= np.sqrt(max(len(returns) - 1, 1))
    # A trace of specific risk makes it definite.
    floor = 1e-10 * np.einsum("jt,jt->j", loadings, loadings).clip(min=1e-20)
    return definite(mean, covariance=LowRank(loadings, floor))


def of_equal_risks(returns: Array) -> Estimate:
    """The same, where every asset is to count as equally risky, and as uncorrelated."""
    from scipy.sparse import eye_array

    mean = returns.mean(axis=0)
    variance = float(np.median(returns.var(axis=0))) or 1.0
    return definite(mean, covariance=variance * eye_array(returns.shape[1]))


def factorised(estimate: Estimate) -> Estimate:
    """The estimate, once it has been checked, and any repair made."""
    estimate._inverse  # noqa: B018
    return estimate


def inverse_of(estimate: Estimate) -> Any:
    """Return the matrix's inverse. A diagonal one with a few factors stays one."""
    solver, matrix = estimate._inverse, estimate.matrix
    if isinstance(solver, Woodbury) and is_positive_diagonal(matrix.specific):
        return LowRank(solver.half, 1 / matrix.specific.diagonal(), -matrix.sign)
    return estimate.precision if estimate.kind == "covariance" else estimate.covariance


def one_off_variance(estimate: Estimate, weights: Array) -> float:
    """Return a portfolio's variance under a symmetric estimate that may need no other solve."""
    # Every estimate is definite, by its check or by construction, whether factorised or not.
    needs_solver = estimate.kind == "precision" and "_inverse" not in vars(estimate)
    if needs_solver and len(weights) >= SPARSE_FROM and not isinstance(estimate.matrix, np.ndarray):
        solver = factorise(estimate.matrix, for_one_solve=True)
        if solver is not None:
            return float(weights @ solver(weights))
    return estimate.variance(weights)


def log_determinant(estimate: Estimate) -> float:
    """Return log det Σ, from the factorisation that the estimate already has."""
    size = estimate._inverse.log_determinant()
    return size if estimate.kind == "covariance" else -size


def portfolio_variances(estimate: Estimate, portfolios: Array) -> Array:
    """Return the predicted variance of each column of weights."""
    return np.asarray(np.vecdot(portfolios.T, estimate._apply("covariance", portfolios).T))


def variance_by_asset(estimate: Estimate, weights: Array) -> Array:
    """Return each asset's part of the predicted variance, wᵢ (Σw)ᵢ."""
    return weights * estimate._apply("covariance", weights)


def derived(source: Estimate, mean: Array, **matrix: Any) -> Estimate:
    """An estimate made from `source`, which keeps its diagnostics and its record of repairs."""
    estimate = definite(mean, diagnostics=source.diagnostics, symmetric=source.symmetric, **matrix)
    estimate.repairs[:0] = source.repairs
    return estimate


def reordered(estimate: Estimate, order: np.ndarray) -> Estimate:
    """The estimate of the same assets, taken in this order."""
    matrix = dense(estimate.matrix)[np.ix_(order, order)]
    return derived(estimate, estimate.mean[order], **{estimate.kind: matrix})


def _aligned(mean: Any, matrix: Any) -> tuple[Names | None, Any, Any]:
    """The assets' names, if any are given, and the mean and the matrix in their order."""
    rows = matrix.assets if isinstance(matrix, LowRank) else labels_of(matrix)
    mean_labels, columns = labels_of(mean), labels_of(matrix, 1)
    candidates = [labels for labels in (rows, columns, mean_labels) if labels is not None]
    if not candidates:
        return None, mean, matrix
    assets = next((labels for labels in candidates if not are_positions(labels)), candidates[0])
    if mean_labels is not None:
        mean = along(mean, None, "")[np.argsort(positions(mean_labels, assets, "the mean"))]
    if rows is not None and columns is not None:
        places = (positions(labels, assets, "the matrix") for labels in (rows, columns))
        matrix = np.asarray(matrix)[np.ix_(*map(np.argsort, places))]
    return assets, mean, matrix


def _is_symmetric(matrix: Any) -> bool:
    # Two products with a generic vector find any asymmetry, without a slow transposed pass.
    root = np.sqrt(matrix.diagonal())
    probe = np.cos(np.arange(len(root)) ** 2.0) / root
    matrix = matrix.specific if isinstance(matrix, LowRank) else matrix
    return bool(np.abs((matrix @ probe - probe @ matrix) / root).max() < 1e-9)


def plain_diagnostics(diagnostics: Mapping[Any, Any]) -> Diagnostics:
    """Names and values that any table can store."""
    return {plain_text(name): _plain(value) for name, value in diagnostics.items()}


def _plain(value: Any) -> float | int | bool | str:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return float(value)
    if type(value) in (bool, int) and abs(value) < 2**63:
        return value  # type: ignore[no-any-return]
    return plain_text(value)


def checked_estimate(estimate: Any, size: int, assets: tuple[str, ...] = ()) -> Estimate:
    """What `fit` returned, if it is an estimate of this size; in the order of `assets`."""
    if not isinstance(estimate, Estimate):
        raise EstimationError(f"fit returned {type(estimate).__name__}; it must be an Estimate")
    if len(estimate.mean) != size:
        raise EstimationError(f"fit returned a shape for {len(estimate.mean)} assets, not {size}")
    if estimate.assets is not None and estimate.assets != assets:
        # `fit` sees no names, so pandas' own labels can only be the window's column numbers.
        by_number = are_positions(estimate.assets) and not (assets and are_positions(assets))
        names = tuple(map(str, range(size))) if by_number else assets or estimate.assets
        try:
            order = np.argsort(positions(estimate.assets, names, "the estimate"))
        except ValueError as error:
            raise EstimationError(str(error)) from None
        if (order != np.arange(size)).any():
            estimate = reordered(estimate, order)
    estimate.assets = assets or None
    return cast(Estimate, estimate)
