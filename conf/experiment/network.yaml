# @package _global_
# The same function, on the features of a network that is trained with the head.
defaults:
  - override /data: friedman
  - override /dictionary: mlp
