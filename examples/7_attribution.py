"""
Attribution
===========

Why did minimum variance differ from the index in 2023? The index is weighted by traded value. It is
a strategy, so that its holdings are known. The market here is synthetic, with made-up dates and
sectors; :doc:`/why` has the answers for real stocks.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import rollfolio as rf

days = pd.bdate_range("2019", "2024-03", name="date")
returns = rf.read_returns(market=rf.Equity(n_assets=80, periods=len(days), sectors=4)).set_axis(
    days
)
sectors = dict(zip(returns.columns, ["banks", "mines", "shops", "software"] * 20, strict=True))
traded_value = 1e6 * (1 + returns).cumprod()

traded = traded_value.rolling(63, 21).mean()
market = returns.mean(axis=1)
beta = returns.rolling(252, 63).cov(market).div(market.rolling(252, 63).var(), axis=0)
terms = {
    "window": 504,
    "groups": sectors,
    "exposures": {"size": np.log(traded), "beta": beta},
    "tables": {"traded": rf.Table(traded, kind="weights")},
}
calm = rf.Strategy(rf.Auto(recipe=4), rf.GMV(long_only=True, max_weight=0.03), "calm")
index = rf.Strategy(None, rf.Given(table="traded", normalise=True), "index")
result = rf.backtest(returns.loc["2020":], [calm, index], rebalance="monthly", cost_bps=5, **terms)

figure, panels = plt.subplots(1, 2, sharex=True, layout="constrained")
for by, axes in zip(("group", "factor"), panels, strict=True):
    parts = result.attribution("calm", "2023", "2023", by=by, against="index")
    (100 * parts["contribution"]).iloc[::-1].plot.barh(ax=axes, title=f"by {by}", ylabel="")
figure.supxlabel("points of return against the index; each side adds up to the gap")
plt.show()

# %%
# Where is its risk today, and what would these weights make in a repeat of some month? In real
# data, try March 2020.

today = rf.optimise(returns, calm, **terms)
print(today.risk(by="factor").round(3))
moves = today.stress(period=("2020-03", "2020-03"))
print(f"The made-up March 2020 would return {moves['contribution'].sum():+.1%}")
