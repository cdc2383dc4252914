"""
SPACE's network
===============

`Space` assumes that each stock is directly related to only a few others, and finds which. An edge
is a partial correlation: what two stocks share once all the others are accounted for.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.csgraph import connected_components

import rollfolio as rf

try:
    returns = rf.read_returns(dataset="sp500-daily")
except rf.DataError as error:
    print(f"Using a synthetic market, whose sector is a name's last digit. {error}")
    returns = rf.read_returns(market="equity")

estimate = rf.Space().fit(returns)
scale = np.sqrt(estimate.precision.diagonal())
partial = np.triu(-estimate.precision / np.outer(scale, scale), 1)
print(f"{np.count_nonzero(partial):,} edges among {len(scale)} stocks")

# %%
# The strongest edges tie the stocks into clusters. These are the five largest, which SPACE
# found without being told any industry. `portfolio.plot("network")` draws a portfolio's own.

strongest = np.abs(partial) >= np.sort(np.abs(partial), axis=None)[-len(scale) // 2]
_, cluster = connected_components(strongest, directed=False)
largest = list(np.argsort(-np.bincount(cluster))[:5])
stocks = [stock for number in largest for stock in np.flatnonzero(cluster == number).tolist()]
angles = dict(zip(stocks, np.linspace(0, 2 * np.pi, len(stocks), endpoint=False), strict=True))

figure, axes = plt.subplots(figsize=(7, 7), layout="constrained")
along = np.linspace(0, 1, 30)
for first, second in np.argwhere(strongest & np.isin(cluster, largest)):
    start, end = np.exp(1j * angles[first]), np.exp(1j * angles[second])
    bend = 0.3 * (start + end)
    chord = (1 - along) ** 2 * start + 2 * along * (1 - along) * bend + along**2 * end
    width = 5 * abs(partial[first, second]) / np.abs(partial).max()
    axes.plot(chord.real, chord.imag, f"C{largest.index(cluster[first])}", linewidth=width)
for stock, angle in angles.items():
    upright = (np.degrees(angle) + 90) % 180 - 90
    place = 1.11 * np.cos(angle), 1.11 * np.sin(angle)
    axes.text(*place, str(returns.columns[stock]), rotation=upright, ha="center", va="center")
axes.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), aspect="equal")
axes.axis("off")
plt.show()
