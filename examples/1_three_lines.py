"""
Three lines to a portfolio
==========================

`optimise` turns returns into weights. A `Strategy` pairs an estimator of the covariance with an
allocator: here Ledoit–Wolf, and long-only minimum variance. For your own data, give it
`rf.read_returns("prices.csv", kind="prices")`.
"""

import matplotlib.pyplot as plt

import rollfolio as rf

returns = rf.read_returns(market="equity")
portfolio = rf.optimise(returns, rf.Strategy("ledoit-wolf", rf.GMV(long_only=True)))
print(portfolio)

# %%
# Minimum variance holds few of the 150 stocks, and prefers the calm ones. :doc:`/portfolio` goes on
# to limits, holdings and the frontier.

volatility = 100 * returns.std() * 252**0.5
figure, axes = plt.subplots(layout="constrained")
axes.scatter(volatility, 100 * portfolio.weights)
axes.set(xlabel="the stock's volatility, % a year", ylabel="weight, %")
plt.show()
