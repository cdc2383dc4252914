"""From holdings to weights, and from target weights to orders in whole lots."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.panel import LastPrices, Panel
from rollfolio.datasets.side_files.holdings import Amounts, Holdings, read_holdings
from rollfolio.datasets.side_files.lists import read_prices
from rollfolio.errors import ConfigError, DataError, listed
from rollfolio.strategies.allocators.simple import MOST_GROSS_WEIGHT
from rollfolio.strategies.costs import Charges

STALE_PRICE_DAYS = 7
FUND_FROM = 2  # times the capital
OTHER_CAPITAL, OTHER_PRICE = 0.1, 0.2
ROUNDING = 1e-9


@dataclass(frozen=True)
class OrderTerms:
    """As the user gave them."""

    holdings: Any = None
    capital: float | None = None
    prices: Any = None
    lot: int = 1
    rounding: str = "down"
    capital_asks_for_orders: bool = True  # in Python it is also the backtest's starting wealth

    def __post_init__(self) -> None:
        if self.capital is not None and not 0 < self.capital < np.inf:
            raise ConfigError(f"capital must be a positive amount, not {self.capital}")
        if self.lot < 1 or self.lot % 1:
            raise ConfigError(f"lot must be a whole number of shares, not {self.lot}")
        if self.rounding not in ("down", "nearest"):
            raise ConfigError(f'rounding must be "down" or "nearest", not {self.rounding!r}')


@dataclass(frozen=True)
class RealAccount:
    """Each array is along the data's assets. Without `prices` there are no orders.

    `capital` is None where nothing says what the account is worth.
    """

    weights: Array | None
    capital: float | None = None
    prices: Array | None = None
    shares: Array | None = None
    lot: int = 1
    rounding: str = "down"
    reading: tuple[str, ...] = ()  # how the holdings were read, in words


def read_account(terms: OrderTerms, panel: Panel, default_capital: float | None) -> RealAccount:
    if terms.holdings is None:
        return _account_of(Holdings(), terms, panel, default_capital)
    held = read_holdings(terms.holdings, set(panel.assets), panel.notes)
    account = _account_of(held, terms, panel, default_capital)
    total = "100%" if account.capital is None else f"{account.capital:,.2f}"
    if terms.capital is not None and account.prices is not None:
        total += ", the capital that was given"
    return replace(account, reading=(*held.account, f"total: {total}"))


def _account_of(
    held: Holdings, terms: OrderTerms, panel: Panel, default_capital: float | None
) -> RealAccount:
    if not _wants_orders(terms, held, panel):
        weights = _stated_weights(held, held.total)
        return RealAccount(
            None if weights is None else _checked(_along(weights, panel)), held.total
        )
    prices = _prices(terms, held, panel)
    if held.shares is not None:
        shares = _along(held.shares, panel)
        _require_prices(shares != 0, prices, panel)
        worth = np.where(shares != 0, shares * prices, 0.0)
        capital = _positive(terms.capital or float(worth.sum()) + held.cash)
        total = float(worth.sum()) + held.cash
        # A fund's list has its own shares, beside weights that suit any capital.
        if held.weights is None or total <= FUND_FROM * capital:
            _warn_of_other_capital(capital, total, panel)
            return RealAccount(
                _checked(worth / capital), capital, prices, shares, terms.lot, terms.rounding
            )
        panel.notes.warn(
            f"The holdings are worth {total:,.0f}, far more than the capital. So they are taken "
            "for a fund's list: its weights count, and not its shares.",
            "fund-list-assumed",
        )
    capital = _positive(terms.capital or held.total or default_capital)
    weights = _stated_weights(held, capital)
    if held.weights is None and held.total:
        _warn_of_other_capital(capital, held.total, panel)
    if weights is None:
        return RealAccount(None, capital, prices, np.zeros(len(prices)), terms.lot, terms.rounding)
    along = _checked(_along(weights, panel))
    _require_prices(along != 0, prices, panel)
    shares = np.where(along != 0, np.round(along * capital / prices), 0.0)
    return RealAccount(along, capital, prices, shares, terms.lot, terms.rounding)


def _wants_orders(terms: OrderTerms, held: Holdings, panel: Panel) -> bool:
    has_capital = terms.capital is not None and terms.capital_asks_for_orders
    if has_capital or terms.prices is not None or terms.lot != 1 or terms.rounding != "down":
        return True
    if held.weights is not None:
        return False
    if held.values is not None:
        return panel.last_prices is not None
    return held.shares is not None


def _warn_of_other_capital(capital: float, total: float, panel: Panel) -> None:
    if abs(capital - total) > OTHER_CAPITAL * capital:
        panel.notes.warn(
            f"The orders are for a capital of {capital:,.0f}, but the holdings add up to "
            f"{total:,.0f}. The difference is taken as cash. If there is no such cash, set the "
            "capital to the account's own worth.",
            "capital-differs",
        )


def _positive(capital: float | None) -> float:
    if capital is None or capital <= 0:
        raise ConfigError("the capital is not known: give it with --capital, or capital=")
    return capital


def _stated_weights(held: Holdings, capital: float | None) -> Amounts | None:
    if held.weights is not None or held.values is None:
        return held.weights
    return {asset: value / _positive(capital) for asset, value in held.values.items()}


def _along(amounts: Amounts, panel: Panel, absent: float = 0.0) -> Array:
    return np.array([amounts.get(asset, absent) for asset in panel.assets])


def _checked(weights: Array) -> Array:
    gross = np.abs(weights).sum()
    if gross > MOST_GROSS_WEIGHT:
        raise DataError(
            f"the holdings sum to {gross:g} times the capital. If they are in percent, set "
            'unit = "percent", as with --set holdings.unit=percent. If they are no weights, set '
            '`kind` to "values" or "shares".'
        )
    return weights


def _prices(terms: OrderTerms, held: Holdings, panel: Panel) -> Array:
    """Those given; or else the data's own, and before them any that the holdings list."""
    last = (
        panel.last_prices
        if terms.prices is None
        else read_prices(terms.prices, panel.assets, panel.notes)
    )
    stated_prices = {
        a: price for a, price in held.prices.items() if price > 0 and terms.prices is None
    }
    if last is None and not stated_prices:
        raise ConfigError(
            "orders need prices, and the data has returns: give them with --prices. Holdings in "
            "shares may also have a column of prices"
        )
    last = last or LastPrices({}, {})
    if last.are_adjusted:
        panel.notes.warn(
            "The prices are adjusted for splits or dividends, and may differ from the market's. "
            "Give quotes with --prices.",
            "adjusted-prices",
        )
    in_use = set(panel.assets) - set(stated_prices)
    stale = {
        asset: f"{asset} ({date})"
        for asset, date in last.dates.items()
        if abs(date - panel.dates[-1]) > np.timedelta64(STALE_PRICE_DAYS, "D") and asset in in_use
    }
    if stale:
        panel.notes.warn(
            f"Last prices that are not of {panel.dates[-1]}: {listed(stale.values())}.",
            "stale-quotes",
            assets=stale,
        )
    _check_currencies(terms, held, last.prices | stated_prices, panel)
    return _along(last.prices | stated_prices, panel, np.nan)


def _check_currencies(terms: OrderTerms, held: Holdings, prices: Amounts, panel: Panel) -> None:
    """Every price must be in the account's one currency."""
    if len(held.currencies) > 1:
        quoted = f"holdings are quoted in {listed(held.currencies)}"
        if held.values is None and terms.prices is None:
            raise DataError(
                f"the {quoted}, which are never added up. Give prices in one currency with "
                "--prices, or keep one currency's rows with `where`."
            )
        panel.notes.warn(
            f"The {quoted}. Every price for the orders must be in the account's own.",
            "several-currencies",
        )
    values, shares = held.values or {}, held.shares or {}
    off = [
        asset
        for asset, value in values.items()
        if value
        and abs(shares.get(asset, np.nan) * prices.get(asset, np.nan) / value - 1) > OTHER_PRICE
    ]
    if off:
        panel.notes.warn(
            f"Shares times prices are far from the holdings' own values for {listed(off)}. Check "
            "their currency, their unit and any split.",
            "values-differ",
            assets=off,
        )


def _require_prices(is_needed: np.ndarray, prices: Array, panel: Panel) -> None:
    lacking = [panel.assets[column] for column in np.flatnonzero(is_needed & ~(prices > 0))]
    if lacking:
        raise DataError(f"there is no positive price for {listed(lacking)}: give it with --prices")


def whole_lots(
    target: Array, account: RealAccount, charges: Charges, panel: Panel, bounds: Array
) -> tuple[Array, float]:
    """The shares to hold, and the cash left after costs. Only a target above 100% borrows.

    `bounds` has a line of least weights and one of most, beyond which nothing is rounded up.
    """
    assert account.prices is not None and account.shares is not None and account.capital is not None
    held, capital = account.shares, account.capital
    _require_prices(target != 0, account.prices, panel)
    prices = np.where(account.prices > 0, account.prices, 1.0)
    wanted = target * capital / prices
    if np.abs(wanted).max() > 2**53:  # one lot fewer would be the same float
        raise ConfigError(f"capital = {capital:g} buys more shares than can be counted")
    shares = np.trunc(wanted / account.lot * (1 + ROUNDING)) * account.lot + 0.0
    is_left_alone = (
        np.zeros(len(held), bool) if account.weights is None else target == account.weights
    )
    is_near = np.abs(wanted - held) < account.lot / 2
    least, most = (bounds + np.array([[-ROUNDING], [ROUNDING]])) * capital / prices
    if account.rounding == "nearest":
        after_costs = 1 - charges.of_trades((wanted - held) * prices / capital, capital).sum()
        is_next_nearer = (target < 0) & (shares - wanted * after_costs > account.lot / 2)
        shares[is_next_nearer & (shares - account.lot >= least)] -= account.lot
    shares[is_left_alone | is_near] = held[is_left_alone | is_near]

    def cash_left() -> float:
        costs = charges.of_trades((shares - held) * prices / capital, capital)
        return capital - float(shares @ prices + capital * costs.sum())

    # Costs, and shorts that were rounded toward zero, are paid for by buying fewer lots.
    least_cash = min(0.0, 1 + ROUNDING - float(target.sum())) * capital
    while cash_left() < least_cash and (may_change := (shares > 0) & ~is_near).any():
        can_spare = may_change & ~is_left_alone
        can_spare = can_spare if can_spare.any() else may_change
        shortfall = np.where(can_spare, (wanted - shares + account.lot) * prices, np.inf)
        column = shortfall.argmin()
        lacking = (least_cash - cash_left()) / can_spare.sum() / prices[column]
        shares[column] = max(shares[column] - account.lot * max(1, lacking // account.lot), 0.0)

    def distances() -> Array:
        gaps = np.abs(wanted - shares) * prices
        return np.array([gaps.sum(), gaps @ gaps])

    if account.rounding == "nearest":
        spare_from = max((1 - float(target.sum()) - ROUNDING) * capital, least_cash)
        lacking, rounded_down = (wanted - shares) / account.lot, distances()
        # So that a second run sells nothing that the first bought, a lot that is held may stay,
        # and a new one must still be wanted once the costs are paid.
        is_held = shares + account.lot == held
        is_below = wanted * np.where(is_held, 1, after_costs) - shares > ROUNDING * account.lot
        may_buy = (target > 0) & is_below & (shares + account.lot <= most)
        may_buy &= ~is_left_alone & ~(is_near & (held != 0))
        # First come the lots that most reduce their asset's gap, in money.
        for column in np.argsort((1 - 2 * lacking) * prices, kind="stable"):
            if may_buy[column]:
                shares[column] += account.lot
                is_further = (distances() > rounded_down * (1 + ROUNDING)).any()
                if cash_left() < spare_from or (is_further and not is_held[column]):
                    shares[column] -= account.lot
    return shares, cash_left()
