defaults:
  - data: synthetic
  - model: gibbs
  - dictionary: identity
  - sampler: langevin
  - trainer: cpu
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

seed: 0
# Hydra's run folder unless given. In a multirun each job gets a numbered folder inside it.
output_dir: null

hydra:
  # A run writes its own config.yaml, and only once it has succeeded.
  output_subdir: null
