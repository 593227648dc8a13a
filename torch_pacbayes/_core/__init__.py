"""The model: the prior, the ℓ1 ball, the empirical risk and the posterior."""
