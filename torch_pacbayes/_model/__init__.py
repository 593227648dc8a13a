"""The model: the prior, the empirical risks, and a target density for each likelihood."""
