"""The aggregators: torch modules that own a fit, train a dictionary, predict and are saved.

`aggregator` has their base class, and `gibbs`, `linear` and `exponential_weights` the public ones.
`head` has the training step behind `loss`, `saving` the model files, and `effects` the effect of
each input on a fitted model's prediction.
"""
