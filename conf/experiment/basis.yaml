# @package _global_
# A nonlinear function, as a sparse sum of monomials and splines.
defaults:
  - override /data: friedman
  - override /dictionary: combined
