# @package _global_
# Many rows, sampled with stochastic gradients.
defaults:
  - override /sampler: sgld

data:
  num_samples: 20000
  num_features: 500
  sparsity: 8
