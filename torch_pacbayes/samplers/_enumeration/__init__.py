"""The two sums over all supports that `Exact` takes, one for each estimator."""
