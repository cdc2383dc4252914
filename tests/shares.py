"""A slow, obvious backtester in prices, share counts and cash: the ledger's oracle."""

import numpy as np
import pandas as pd


def states(returns, max_gap_days=14):
    """ "open", "closed" or "gone" for each date and asset, by the definition."""
    table = {}
    for asset in returns:
        last, column = None, []
        for date, value in returns[asset].items():
            if np.isnan(value):
                is_recent = last is not None and (date - last).days <= max_gap_days
                column.append("closed" if is_recent else "gone")
            else:
                column.append("open")
                last = None if value == -1 else date
        table[asset] = column
    return pd.DataFrame(table, returns.index)


def in_shares(
    returns,
    rf,
    decisions,
    cost_bps=0,
    asset_cost_bps=None,
    borrow_bps=0,
    delay=0,
    charge_first_trade=False,
    delisting_return=None,
    max_gap_days=14,
    impact=lambda date, asset, amount: 0.0,
    profits=None,
):
    """Net return and turnover per bar, and turnover per decision, from their target weights.

    A dict of `profits` gets what each asset and the cash made on each bar, on a start of 1.
    """

    def is_never_sold(date, asset):
        return date == returns.index[-1] and returns[asset].iloc[-2:].isna().all()

    dates, assets = list(returns.index), list(returns)
    state = states(returns, max_gap_days).to_dict("index")
    moves = returns.to_dict("index")
    due = {dates[dates.index(date) + delay]: date for date in decisions}
    fee = {asset: (asset_cost_bps or {}).get(asset, cost_bps) / 1e4 for asset in assets}
    price, shares = dict.fromkeys(assets, 100.0), dict.fromkeys(assets, 0.0)
    cash = wealth = 1e6
    orders, rows, by_decision = {}, {}, dict.fromkeys(decisions, 0.0)
    has_bought, turnover = False, 0.0

    def worth():
        return cash + sum(shares[asset] * price[asset] for asset in assets)

    for date in dates[dates.index(min(due)) :]:
        is_first = date == min(due)
        borrowing = sum(-min(shares[a] * price[a], 0) for a in assets) * borrow_bps / 1e4 / 252
        borrowing *= wealth / worth()  # the first purchase is paid for with the next bar
        before, to_capital = dict(price), wealth / worth() / 1e6
        interest = 0 if is_first else cash * rf[date]
        cash += interest
        for asset in assets:
            if state[date][asset] == "open":
                price[asset] *= 1 + moves[date][asset]
            elif state[date][asset] == "gone" and (date in due or is_never_sold(date, asset)):
                price[asset] *= 1 + (delisting_return or 0)
        if profits is not None and not is_first:
            made = {a: shares[a] * (price[a] - before[a]) for a in assets} | {"cash": interest}
            profits[date] = {name: money * to_capital for name, money in made.items()}
        if date in due:
            decided, is_free = due[date], not (has_bought or charge_first_trade)
            orders = {asset: decisions[decided].get(asset, 0.0) for asset in assets}
        value, bill = worth(), borrowing
        for asset in list(orders):
            if state[date][asset] == "open" or (state[date][asset] == "gone" and date in due):
                is_dead = state[date][asset] == "gone" or price[asset] == 0
                wanted = orders.pop(asset) * (not is_dead) * value
                bought = wanted - shares[asset] * price[asset]
                cash -= bought
                shares[asset] = wanted and wanted / price[asset]
                has_bought |= wanted != 0
                if not is_free:
                    bill += fee[asset] * abs(bought) + (bought and impact(date, asset, abs(bought)))
                    turnover += abs(bought) / value
                    by_decision[decided] += abs(bought) / value
        for asset in assets:
            if price[asset] == 0:
                price[asset], shares[asset] = 100.0, 0.0  # its name may be used again
        # Costs are paid by scaling every position down.
        cash *= 1 - bill / value
        shares = {asset: count * (1 - bill / value) for asset, count in shares.items()}
        if not is_first:
            rows[date], wealth, turnover = (worth() / wealth - 1, turnover), worth(), 0.0
    return pd.DataFrame.from_dict(rows, orient="index", columns=["net", "turnover"]), by_decision


def replayed(returns, rf, trades, dates, capital, trade_bill, holding_bill, write_downs=None):
    """The net return on each of `dates`, from the weights that each trade left.

    `trades` has (date, weights, is_free). The bills are in money: `trade_bill(date, asset, amount,
    wealth)` for a signed amount, and `holding_bill(date, positions, wealth)` for a bar.
    """
    price, shares = pd.Series(100.0, returns.columns), pd.Series(0.0, returns.columns)
    cash, reported, net = capital, capital, {}

    def worth():
        return cash + shares @ price

    def pay(bill):
        nonlocal cash, shares
        kept = 1 - bill / worth()  # every position is scaled down
        cash, shares = cash * kept, shares * kept

    for date in returns.index[returns.index >= min(trades[0][0], dates[0])]:
        holding = 0.0
        if date in dates:
            # A first purchase is paid for with the next bar, which is charged on the whole capital.
            holding = holding_bill(date, shares * price * reported / worth(), reported)
            cash *= 1 + rf[date]
            price *= 1 + returns.loc[date].fillna((write_downs or {}).get(date, {})).fillna(0.0)
        shares[price == 0], price[price == 0] = 0.0, 100.0
        for _, weights, is_free in (trade for trade in trades if trade[0] == date):
            wealth = worth()
            amounts = weights * wealth - shares * price
            cash, shares = cash - amounts.sum(), weights * wealth / price
            orders = amounts[amounts.abs() > 1e-11 * wealth]
            pay(0 if is_free else sum(trade_bill(date, *order, wealth) for order in orders.items()))
        if date in dates:
            pay(holding)
            net[date], reported = worth() / reported - 1, worth()
    return pd.Series(net)


def trades_in(events, strategy):
    """A strategy's trades as `replayed` takes them, from the events that a listener heard."""
    made = (e for e in events if type(e).__name__ in ("Rebalanced", "Filled"))
    return [
        (pd.Timestamp(e.date), e.weights, e.turnover is None)
        for e in made
        if e.strategy == strategy
    ]
