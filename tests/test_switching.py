"""The calls in docs/switching.md run, and agree with the other library's where it says so."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, panel

import rollfolio as rf

PAGE = (ROOT / "docs" / "switching.md").read_text("utf-8")
SECTIONS = dict(part.split("\n", 1) for part in PAGE.split("\n## ")[1:])
IMPORTS = {
    "skfolio": """from skfolio import RiskMeasure
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import HierarchicalRiskParity, MaximumDiversification, MeanRisk
from skfolio.optimization import ObjectiveFunction, RiskBudgeting
from skfolio.seriation import HierarchicalSeriation""",
    "PyPortfolioOpt": "from pypfopt import *\nfrom pypfopt.expected_returns import *",
}
PRICES = 100 * (1 + panel(274, 10)).cumprod()
X = PRICES.pct_change().iloc[1:]


def rows(library):
    """Each row's job, their call and ours."""
    lines = re.findall(r"^\|.*", SECTIONS[library], re.MULTILINE)[2:]
    assert lines
    return [re.fullmatch(r"\| (.+) \| `(.+)` \| `(.+)` \|", line).groups() for line in lines]


def evaluate(cell, names):
    exec(f"value = {cell}", names)
    return names["value"]


def numbers(value):
    """The weights that a cell stands for, or a backtest's returns, or numbers of shares."""
    match value:
        case rf.Strategy() | rf.Allocator():
            return rf.optimise(X, value).weights
        case rf.Portfolio():
            return value.weights
        case rf.Result():
            assert set(value.summary["status"]) == {"ok"}
            return value.returns_wide().drop(columns="equal-weight").squeeze()
        case pd.DataFrame():
            return value[value["strategy"] != "equal-weight"].set_index("asset")["shares"]
        case dict(shares) | (shares, float()):
            return pd.Series(shares).reindex(X.columns, fill_value=0)
    return value.fit(X).weights_ if hasattr(value, "fit") else value.returns


@pytest.mark.parametrize("library", IMPORTS)
def test_paired_calls_agree_as_the_page_says(library):
    names = {"rf": rf, "X": X, "prices": PRICES}
    exec(IMPORTS[library], names)
    preamble = re.findall(r"`(\w+ = .+?)`", SECTIONS[library].split("\n|")[0])
    for job, theirs, ours in rows(library):
        exec("\n".join(preamble), names)
        if job == "HRP †":
            theirs = theirs[:-1] + re.search(r"`(seriation_estimator=.+?)`", PAGE)[1] + ")"
        theirs, ours = (np.asarray(numbers(evaluate(cell, names))) for cell in (theirs, ours))
        # The target return is above the least risky portfolio's, so that pair agrees here.
        tolerance = {"Backtest": 5e-5, "Shares †": 1}.get(job, 1e-3)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance, err_msg=job)


def test_our_calls_beside_cvxportfolio_run():
    names = {"rf": rf, "X": X, "strategy": rf.Strategy("sample", rf.GMV())}
    for job, _, ours in rows("cvxportfolio"):
        match value := evaluate(ours, names):
            case rf.Estimator():
                value = rf.Strategy(value, rf.GMV())
            case rf.Allocator():
                value = rf.Strategy("sample", value)
            case rf.Cost():
                value = rf.backtest(X, names["strategy"], window=262, costs=[value])
        assert np.isfinite(numbers(value)).all(), job
