# @package _global_
# Ten effects among 5000 correlated columns.
data:
  num_samples: 200
  num_features: 5000
  sparsity: 10
  correlation: 0.5
