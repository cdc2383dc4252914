"""Tail risks, the best ratio, caps on volatility and `constrained`, against cvxpy and skfolio."""

from dataclasses import dataclass
from datetime import date
from statistics import NormalDist

import cvxpy as cp
import numpy as np
import pytest
from helpers import panel, seeds, stocks

import rollfolio as rf

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11) | {"solver": "CLARABEL"}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
RISKS = ("cvar", "semivariance", "cdar")
VIEWS = {"name": "table", "table": "views"}


def tail_risk(risk, earned, level=0.95):
    """The risk, and the constraints that define it."""
    n, threshold = earned.shape[0], cp.Variable()
    if risk == "semivariance":
        return cp.sum_squares(cp.neg(earned - cp.sum(earned) / n)) / n, []
    losses, rows = -earned, []
    if risk == "cdar":
        losses = cp.Variable(n, nonneg=True)
        rows = [losses[0] >= -earned[0], losses[1:] >= losses[:-1] - earned[1:]]
    return threshold + cp.sum(cp.pos(losses - threshold)) / (n * (1 - level)), rows


def measured(risk, earned, level):
    if risk == "semivariance":
        return np.mean(np.minimum(earned - earned.mean(), 0) ** 2)
    wealth = np.append(0, earned.cumsum())
    losses = -earned if risk == "cvar" else (np.maximum.accumulate(wealth) - wealth)[1:]
    return min(a + np.maximum(losses - a, 0).mean() / (1 - level) for a in losses)


def solved(loss, rows):
    problem = cp.Problem(cp.Minimize(loss), rows)
    try:
        problem.solve(**TIGHT)
    except cp.SolverError:  # it cannot always reach so tight a tolerance
        problem.solve(solver="SCS", eps=1e-9)
    return problem


@dataclass
class Case:
    """Random limits and costs, as our settings and as cvxpy's rows."""

    seed: int
    has_costs: bool = True
    may_be_neutral: bool = True
    bars: tuple = (130, 190)

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        self.p = p = int(rng.choice([4, 15, 40, 110]))
        self.budget = float(rng.choice([0, 1, 1, 1, 0.7])) or float(not self.may_be_neutral)
        self.returns = panel(int(rng.choice(self.bars)), p, self.seed).to_numpy()
        self.estimate = rf.LedoitWolf().fit(self.returns)
        self.root = root = np.linalg.cholesky(252 * self.estimate.covariance).T
        size, carbon = rng.lognormal(0, 0.5, p), rng.uniform(0, 2, p)
        self.index, self.views = size / size.sum(), rng.normal(0.08, 0.08, p)
        held = self.budget * self.index * (np.arange(p) % 5 > 0) + rng.normal(0, 0.1 / p, p)
        held += (self.budget - held.sum()) / p
        typical = {"buy": 2e-3, "sell": 1e-3, "impact": 0.03, "long": 0.005, "short": 0.02}
        rates = {k: rng.uniform(0, 2 * r, p) * (rng.random() < 0.6) for k, r in typical.items()}
        tables = {"size": size, "carbon": carbon, "views": self.views}
        names = tuple(f"S{k}" for k in range(p))
        self.context = rf.Context(
            date(2020, 1, 1), names, self.returns, 252, held, 0, tables, rates=rf.Rates(**rates)
        )

        self.w = w = cp.Variable(p)
        self.is_relative = self.budget == 1 and rng.random() < 0.4
        active = w - self.index * self.is_relative
        groups = {name: "ab"[k % 2] for k, name in enumerate(names)}
        optional = [
            ({"max_weight": 3 / p}, [w <= 3 / p]),
            ({"max_leverage": 1.4}, [cp.norm1(w) <= 1.4]),
            ({"max_turnover": 0.8}, [cp.norm1(w - held) <= 0.8]),
            ({"asset_bounds": {"S1": (0.05, 0.05)}}, [w[1] == 0.05]),
            (
                {"exposure_bounds": {"carbon": (-0.2, 0.9)}},
                [cp.abs(carbon @ active - 0.35) <= 0.55],
            ),
            (
                {"groups": groups, "group_bounds": {"a": (-0.1, 0.4)}},
                [cp.abs(cp.sum(active[::2]) - 0.15) <= 0.25],
            ),
        ]
        chosen = [entry for entry in optional if rng.random() < 0.3]
        if self.budget and rng.random() < 0.6:
            chosen.append(({"long_only": True}, [w >= 0]))
        elif p > 15 or rng.random() < 0.5:
            chosen.append(({"min_weight": -1 / p}, [w >= -1 / p]))
        if self.is_relative:
            chosen.append(({"relative_to": "size"}, []))
            if rng.random() < 0.6:
                chosen.append(({"max_tracking_error": 0.04}, [cp.norm2(root @ active) <= 0.04]))
        self.settings = {k: v for keys, _ in chosen for k, v in keys.items()}
        self.settings["budget"] = self.budget
        self.rows = [cp.sum(w) == self.budget, *(row for _, rows in chosen for row in rows)]

        self.aversion, self.costs = 5, cp.Constant(0)  # the costs of a year
        if self.has_costs and rng.random() < 0.6:
            horizon, self.aversion = rng.choice([20, 200]), rng.choice([2, 5, 30])
            self.settings |= {"cost_horizon": horizon, "risk_aversion": self.aversion}
            trading = rates["buy"] @ cp.pos(w - held) + rates["sell"] @ cp.neg(w - held)
            trading += rates["impact"] @ cp.power(cp.abs(w - held), 1.5)
            self.costs = 252 / horizon * trading + rates["long"] @ cp.pos(w)
            self.costs += rates["short"] @ cp.neg(w)

    def centre(self):
        """Draw the objective, and return the portfolio from which the risk is measured."""
        self.settings["objective"] = self.rng.choice(["active", "total"]).item()
        return self.index * (self.is_relative and self.settings["objective"] == "active")

    def weights(self, allocator, oracle):
        """Our weights, which keep every limit; None if no portfolio does, and that was said."""
        if self.w.value is None:
            assert "infeasible" in oracle.status
            try:
                allocator.allocate(self.estimate, self.context)
            except rf.InfeasibleError:
                return None
            assert any(note.code == "limit-relaxed" for note in self.context.notes)
            return None
        self.expected = self.w.value
        self.w.value = allocator.allocate(self.estimate, self.context)
        assert max(np.max(row.violation()) for row in self.rows) < 1e-7
        return self.w.value

    def check(self, allocator, loss):
        oracle = solved(10 * loss, self.rows)
        if (weights := self.weights(allocator, oracle)) is not None:
            assert loss.value == pytest.approx(oracle.value / 10, rel=1e-6, abs=1e-9)
            assert weights == pytest.approx(self.expected, abs=1e-4)


@pytest.mark.parametrize("seed", seeds(45))
def test_min_risk_agrees_with_cvxpy(seed):
    check_min_risk(Case(seed), RISKS[seed % 3])


@pytest.mark.parametrize("seed", seeds(12))
def test_long_only_cvar_finds_the_tail_of_a_long_history(seed):
    """The solver starts from the market's worst periods, which need not be the portfolio's."""
    case = Case(seed, may_be_neutral=False, bars=(400, 700))
    case.settings.pop("min_weight", None)
    case.settings["long_only"] = True
    case.rows.append(case.w >= 0)
    check_min_risk(case, "cvar")


def check_min_risk(case, risk):
    level = 0.95 if risk == "semivariance" else case.rng.choice([0.8, 0.95, 0.975])
    centre, normal = case.centre(), NormalDist()
    if case.rng.random() < 0.3:
        case.settings |= {"annual_target": 0.1, "forecast": VIEWS}
        case.rows.append(case.views @ case.w >= 252 * (1.1 ** (1 / 252) - 1))
    # The docs' exchange rates: what a unit of each risk costs a year.
    rate = (
        case.aversion
        * {
            "semivariance": 252,
            "cvar": 0.1 * 252**0.5 * (1 - level) / normal.pdf(normal.inv_cdf(level)),
            "cdar": 0.1,
        }[risk]
    )
    unit = 1e4 if risk == "semivariance" else 100
    term, rows = tail_risk(risk, 100 * case.returns @ (case.w - centre), level)
    oracle = solved(10 * (rate * term / unit + case.costs), case.rows + rows)
    weights = case.weights(rf.MinRisk(risk=risk, level=level, **case.settings), oracle)
    if weights is not None:
        ours = measured(risk, case.returns @ (weights - centre), level)
        assert rate * ours + case.costs.value == pytest.approx(oracle.value / 10, 1e-6, 1e-8)
        if abs(ours) > 1e-9:  # many portfolios may have no risk
            assert weights == pytest.approx(case.expected, abs=1e-4)


@pytest.mark.parametrize("error", [2e-17, 1e-14, 2e-12, 1e-10])
@pytest.mark.parametrize("risk", RISKS)
def test_holdings_may_be_a_rounding_error_from_a_bound(risk, error):
    returns, held = stocks(150, 20), np.array([0.1 - error, error] + [0.05] * 18)
    w = cp.Variable(20, nonneg=True)
    term, rows = tail_risk(risk, 100 * returns.to_numpy() @ w)
    solved(term, [*rows, cp.sum(w) == 1, w <= 0.1, cp.norm1(w - held) <= 0.2])
    allocator = rf.MinRisk(risk=risk, long_only=True, max_weight=0.1, max_turnover=0.2)
    ours = rf.optimise(returns, allocator, holdings=held).weights
    assert ours.to_numpy() == pytest.approx(w.value, abs=1e-4)


@pytest.mark.parametrize("seed", seeds(24))
def test_max_volatility_and_the_total_objective_agree_with_cvxpy(seed):
    case = Case(seed)
    loss = case.aversion / 2 * cp.sum_squares(case.root @ (case.w - case.centre())) + case.costs
    if seed % 3 == 0:
        case.check(rf.GMV(**case.settings), loss)
        return
    cap = case.rng.uniform(0.11, 0.17) * (case.budget or 0.3)
    case.rows.append(cp.norm2(case.root @ case.w) <= cap)
    allocator = rf.MeanVariance(max_volatility=cap, forecast=VIEWS, **case.settings)
    case.check(allocator, loss - case.views @ case.w)


@pytest.mark.parametrize("seed", seeds(18))
def test_constrained_agrees_with_cvxpy(seed):
    case = Case(seed)
    inner = [rf.HRP(), rf.Top(count=2), rf.GMV()][seed % 3]
    wanted = inner.allocate(case.estimate, case.context)
    if case.budget == 1:
        del case.settings["budget"]
    loss = case.aversion / 2 * cp.sum_squares(case.root @ (case.w - wanted)) + case.costs
    case.check(rf.Constrained(allocator=inner, **case.settings), loss)


@pytest.mark.parametrize("seed", seeds(18))
def test_max_sharpe_is_the_best_within_its_limits(seed):
    """Dinkelbach's method: at the best ratio s, no portfolio has a mean above s volatilities."""
    case = Case(seed, has_costs=False, may_be_neutral=False)
    case.settings.setdefault("max_leverage", 3)
    case.rows.append(cp.norm1(case.w) <= case.settings["max_leverage"])
    mean, volatility, ratio = case.views @ case.w, cp.norm2(case.root @ case.w), 0.0
    for _ in range(8):
        oracle = solved(ratio * volatility - mean, case.rows)
        ratio = 0.0 if case.w.value is None else mean.value / volatility.value
    weights = case.weights(rf.MaxSharpe(forecast=VIEWS, **case.settings), oracle)
    if weights is not None:
        assert mean.value / volatility.value == pytest.approx(ratio, rel=1e-6)
        assert weights == pytest.approx(case.expected, abs=1e-4)


@pytest.mark.parametrize("floor", [0.0, -0.05])
@pytest.mark.parametrize("risk", RISKS)
def test_min_risk_agrees_with_skfolio(risk, floor):
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    returns = stocks(250, 30)
    measure = RiskMeasure["SEMI_VARIANCE" if risk == "semivariance" else risk.upper()]
    tight = {key: value for key, value in TIGHT.items() if key != "solver"}
    theirs = MeanRisk(risk_measure=measure, min_weights=floor, solver_params=tight).fit(returns)
    ours = rf.optimise(returns, rf.MinRisk(risk=risk, min_weight=floor, max_weight=1))
    assert ours.weights.to_numpy() == pytest.approx(theirs.weights_, abs=1e-4)


@pytest.mark.parametrize("seed", seeds(4))
def test_risk_budgets_agree_with_skfolio(seed):
    from skfolio.optimization import RiskBudgeting

    returns = stocks(250, 12, seed)
    budgets = np.random.default_rng(seed).lognormal(0, 1 + seed % 4, 12)
    allocator = rf.RiskParity(budgets=dict(zip(returns, budgets, strict=True)))
    weights = rf.optimise(returns, rf.Strategy("sample", allocator)).weights
    shares = weights * (returns.cov() @ weights)
    assert list(shares / shares.sum()) == pytest.approx(budgets / budgets.sum(), rel=1e-7)
    theirs = RiskBudgeting(risk_budget=budgets / budgets.sum()).fit(returns)
    assert weights.to_numpy() == pytest.approx(theirs.weights_, abs=1e-4)
