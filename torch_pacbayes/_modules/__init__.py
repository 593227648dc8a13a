"""The aggregators: torch modules that own a fit, predict and are saved.

An aggregator is linear in the features of its *dictionary*, a module that is applied to the inputs.
`aggregator` has their base class, and `gibbs`, `linear` and `exponential_weights` the public ones.
`head` has the step by which `loss` trains a dictionary, `saving` the model files, and `effects` the
effect of each input on a fitted model's prediction.
"""
