"""The model: the prior, the empirical risk, and the two targets that samplers draw from."""
