"""An estimator and an allocator to start from. Their fields are their keys in a config."""

import numpy as np

from rollfolio import estimators, strategies


@estimators.register("shrunk-diagonal")
class ShrunkDiagonal(estimators.Estimator):
    """The sample covariance, pulled toward its own diagonal."""

    shrinkage: float = 0.5

    def fit(self, returns: np.ndarray) -> estimators.Estimate:
        sample = np.cov(returns, rowvar=False)
        covariance = (1 - self.shrinkage) * sample + self.shrinkage * np.diag(sample.diagonal())
        return estimators.Estimate(mean=returns.mean(axis=0), covariance=covariance)


@strategies.register("least-volatile")
class LeastVolatile(strategies.Allocator):
    """Equal weights on the assets with the least estimated variance."""

    count: int = 20

    def allocate(self, estimate: estimators.Estimate, context: strategies.Context) -> np.ndarray:
        chosen = np.argsort(estimate.covariance.diagonal())[: self.count]
        weights = np.zeros(len(context.assets))
        weights[chosen] = 1 / len(chosen)
        return weights
