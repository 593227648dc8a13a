"""The posterior: from a sampler's draws to estimates, intervals and predictions."""
