# Gaussian AR(correlation) columns, and `sparsity` coefficients of ±1.
_target_: torch_pacbayes._data.synthetic.sparse_linear
num_samples: 100
num_features: 500
sparsity: 5
noise_std: 1.0
correlation: 0.0
