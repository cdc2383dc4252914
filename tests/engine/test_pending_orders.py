"""What an order trades once prices have moved, and how it is cut to a turnover cap."""

from datetime import date

import cvxpy as cp
import numpy as np
import pytest
from helpers import seeds

from rollfolio.engine.simulation.trading import Order, fill_within_cap, within_cap


def trade_list(held, target):
    held, target = np.array(held), np.array(target)
    return Order(
        date(2020, 1, 2), 0, np.arange(len(held)), held, target, None, 0, is_trade_list=True
    )


def random_trade(seed):
    """Weights, a target that leaves the first two assets, the forced one of them, and a cap."""
    rng = np.random.default_rng(seed)
    weights, wanted = rng.dirichlet(np.ones(8)), np.r_[0, 0, rng.dirichlet(np.ones(6))]
    return weights, wanted, np.arange(8) == 0, rng.uniform(0, 1.2) * np.abs(wanted - weights).sum()


@pytest.mark.parametrize(
    ("held", "target", "drifted", "expected"),
    [
        ([0.5, 0.3, 0.2], [0.4, 0.4, 0.2], [0.45, 0.3, 0.25], [0.35, 0.4, 0.25]),
        # The exit raises 0.16 where 0.2 was planned, so each purchase is a fifth smaller.
        ([0.2, 0.4, 0.4], [0.0, 0.55, 0.45], [0.16, 0.44, 0.4], [0.0, 0.56, 0.44]),
        # It raises more than planned.
        ([0.2, 0.4, 0.4], [0.0, 0.55, 0.45], [0.24, 0.36, 0.4], [0.0, 0.54, 0.46]),
        # Selling 0.19 of what is now 0.15 must not open a short position.
        ([0.2, 0.4, 0.4], [0.01, 0.59, 0.4], [0.15, 0.4, 0.45], [0.0, 0.55, 0.45]),
        # A short position is covered in part, out of a sale.
        ([-0.2, 0.6, 0.6], [-0.1, 0.5, 0.6], [-0.25, 0.6, 0.65], [-0.15, 0.5, 0.65]),
        # Covering it whole costs 0.05 more than planned, which the other purchase gives up.
        ([-0.2, 0.9, 0.3], [0.0, 0.6, 0.4], [-0.25, 0.9, 0.35], [0.0, 0.6, 0.4]),
    ],
)
def test_a_trade_list_makes_its_changes_to_the_drifted_weights(held, target, drifted, expected):
    assert trade_list(held, target).applied_to(np.array(drifted)) == pytest.approx(expected)


@pytest.mark.parametrize("seed", seeds(25))
def test_a_cut_order_stays_invested_and_is_as_near_its_target_as_the_cap_allows(seed):
    weights, wanted, forced, cap = random_trade(seed)
    cut = within_cap(weights, wanted, forced, cap)
    allowed = max(cap, 2 * weights[0])  # the forced sale and its reinvestment
    x = cp.Variable(8)
    rules = [cp.sum(x) == 1, x[0] == 0, cp.norm1(x - weights) <= allowed]
    nearest = cp.Problem(cp.Minimize(cp.norm1(x - wanted)), rules).solve()
    assert cut[0] == 0
    assert cut.sum() == pytest.approx(1)
    assert np.abs(cut - weights).sum() <= allowed + 1e-12
    assert np.abs(cut - wanted).sum() == pytest.approx(nearest, abs=1e-6)


@pytest.mark.parametrize(
    ("cap", "expected"), [(0.4, [0.0, 0.3, 0.7]), (0.1, [0.05, 0.4, 0.55]), (0.6, [0.0, 0.2, 0.8])]
)
def test_an_exit_is_the_last_sale_to_be_cut(cap, expected):
    weights, wanted = np.array([0.1, 0.4, 0.5]), np.array([0.0, 0.2, 0.8])
    assert within_cap(weights, wanted, np.zeros(3, bool), cap) == pytest.approx(expected)


@pytest.mark.parametrize("seed", seeds(25))
def test_a_fill_makes_the_forced_trades_and_the_same_share_of_every_other(seed):
    weights, wanted, forced, cap = random_trade(seed)
    filled = fill_within_cap(weights, wanted, forced, cap)
    shares = ((filled - weights) / (wanted - weights))[1:]
    whole = np.abs(wanted - weights).sum()
    assert filled[0] == 0
    assert shares == pytest.approx(np.full(7, abs(shares[0])))
    assert np.abs(filled - weights).sum() == pytest.approx(np.clip(cap, weights[0], whole))
