"""A contract check for authors of allocators."""

from datetime import date

import numpy as np

from rollfolio.estimators import LedoitWolf
from rollfolio.estimators.base import sample_returns
from rollfolio.estimators.checks import instance_of, keeping, require
from rollfolio.strategies.base import Allocator, Context, checked_weights


def check_allocator(allocator: Allocator | type[Allocator]) -> None:
    """Raise `ContractError`, naming the rule, unless the allocator keeps the contract."""
    subject: Allocator = instance_of(allocator, Allocator)

    def allocate(periods: int, assets: int) -> np.ndarray:
        returns = sample_returns(periods, assets)
        held = np.full(assets, 1 / assets)
        held.flags.writeable = False
        names = tuple(f"A{number:02}" for number in range(assets))
        context = Context(
            date(2020, 1, 31), names, returns, 252.0, held if subject._needs_held() else None
        )
        with keeping(subject, f"must return finite weights for {assets} assets"):
            return checked_weights(subject.allocate(LedoitWolf().fit(returns), context), context)

    first = allocate(120, 40)
    allocate(30, 60)
    same = np.allclose(first, allocate(120, 40), rtol=0, atol=1e-10)
    require(same, subject, "must give the same weights for the same input: keep no state, and seed")
