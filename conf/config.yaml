defaults:
  - data: synthetic
  - model: gibbs
  - dictionary: identity
  - sampler: ${model}
  - trainer: cpu
  - optimizer: adamw
  - lr_scheduler: none
  - logger: csv
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
# Hydra's run folder unless given. In a multirun each job gets a numbered folder inside it.
output_dir: null
resume: false  # go on from the checkpoint in output_dir, or do nothing if the run there has finished
overwrite: false  # replace an earlier run in output_dir
checkpoint_seconds: 3

# conformal or gaussian sets the intervals from held-out rows. auto is gaussian for a dictionary with
# weights to train, and otherwise leaves the fit's own intervals. For a classifier, gaussian
# sets a temperature and conformal sets the sets of classes.
calibration: auto
validation_fraction: 0.15  # the rows held out to calibrate, and to stop a dictionary's training

# This, the optimizer and its lr_scheduler serve only a dictionary with weights to train.
batch_size: 128

hydra:
  # A run writes its own config.yaml, and only once it has succeeded.
  output_subdir: null
