# The default sampler is the one named after the model.
defaults:
  - langevin
