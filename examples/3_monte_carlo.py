"""
The paper's Monte Carlo
=======================

A `study` draws a market many times, and compares each estimated portfolio with the true one. This
is a small corner of Burman and Banerjee's, with their settings. `rollfolio run paper-simulation`
runs all of it, and :doc:`/replication` sets that beside the printed tables.
"""

import matplotlib.pyplot as plt

import rollfolio as rf

estimators = [
    rf.Space(standardize=False, penalty=1.86, alpha=1, twin_correlation=1),
    rf.Nodewise(published=True, twin_correlation=1),
    rf.Poet(),
    rf.LedoitWolf(center=False),
]
strategies = [rf.Strategy(estimator, "gmv") for estimator in estimators]
sizes = [(100, 50), (200, 100), (400, 200)]
result = rf.study("toeplitz", strategies, sizes=sizes, replications=10)
print(result.summary.pivot(index="strategy", columns="n", values="variance_loss").round(3))

# %%
# Those are the true variances, over the best portfolio's. The paper's measure is the error in the
# weights. Ledoit–Wolf wins here, since this market is close to its target.
# `result.save("study.tex")` writes the tables for a paper.

figure, axes = plt.subplots(layout="constrained")
for name, rows in result.summary.groupby("strategy"):
    axes.errorbar(rows["n"], rows["e_w"], 2 * rows["e_w_se"], marker="o", label=name)
axes.set(xlabel="periods, with half as many assets", ylabel="error in the weights, ± 2 s.e.")
axes.legend()
plt.show()
