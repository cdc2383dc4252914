"""
Today's orders
==============

`latest_weights` makes the decision that the backtest would make after the last bar, and turns it
into shares. `holdings` may also be a broker's export, as it comes: see :doc:`/daily`.
"""

import matplotlib.pyplot as plt
import pandas as pd

import rollfolio as rf

returns = rf.read_returns(market=rf.Equity(n_assets=12, periods=500))
prices = (50 * (1 + returns).cumprod()).iloc[-1].round(2)
holdings = pd.DataFrame(
    [("SYN00", 900, 48_132), ("SYN01", 450, 29_574), ("Cash", None, 172_294)],
    columns=["Symbol", "Quantity", "Market Value"],
)

strategy = rf.Strategy(rf.Auto(recipe=4), rf.GMV(long_only=True, max_weight=0.2), "mine")
orders = rf.latest_weights(
    returns,
    strategy,
    window=252,
    rebalance=1,
    cost_bps=10,
    holdings=holdings,
    prices=prices,
    lot=10,
    quick=True,
)
mine = orders[orders["strategy"] == "mine"].set_index("asset")  # the other rows are equal weights
print(mine[["held", "target", "price", "shares", "order"]].round(3))

(100 * mine[["held", "target"]]).plot.bar(ylabel="% of the account", xlabel="")
plt.tight_layout()
plt.show()
