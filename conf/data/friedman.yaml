# Friedman's first problem: a smooth function of the first five of `num_features` uniform inputs.
_target_: torch_pacbayes._data.synthetic.friedman
num_samples: 1000
num_features: 10
noise_std: 1.0
