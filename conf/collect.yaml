defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

sweep_dir: ???
output_path: sweep.csv
metric: null  # what the figure shows: by default test_mse, or classifiers' test_log_loss
figure_path: null  # output_path with .svg in place of its ending, unless given. It may be a .png or .pdf

hydra:
  output_subdir: null
  run:
    dir: .
