"""
Your own estimator, raced
=========================

An estimator may be a plain function from returns to their covariance. This one halves every
correlation. `race` says whether it beats the usual ones, whichever stocks you draw and whichever
day you rebalance on.
"""

import matplotlib.pyplot as plt
import numpy as np

import rollfolio as rf


def halved(returns):
    sample = returns.cov()
    return (sample + np.diag(np.diag(sample))) / 2


try:
    returns = rf.read_returns(dataset="sp500-daily")
except rf.DataError as error:
    print(f"Using a synthetic market. {error}")
    returns = rf.read_returns(market="equity")

strategies = [rf.Strategy(estimator, "gmv") for estimator in (halved, "ledoit-wolf", "qis", "poet")]
race = rf.race(
    {"stocks": returns},
    strategies,
    window=126,
    rebalance=21,
    offsets=2,
    subsets={"assets": 60, "count": 3},
    cost_bps=10,
    baseline="ledoit-wolf+gmv",
)
print(race.verdict)

# %%
# Each dot is one backtest. They share their dates, so the verdict does not count them as more
# evidence: see :doc:`/races`.

figure, axes = plt.subplots(layout="constrained")
for name, cells in race.cells.groupby("strategy"):
    axes.scatter(cells["annual_turnover"], 100 * cells["annual_volatility"], label=name)
axes.set(xlabel="turnover a year", ylabel="volatility, % a year")
axes.legend()
plt.show()
