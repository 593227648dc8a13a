defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

sweep_dir: ???
output_path: sweep.csv

hydra:
  output_subdir: null
  run:
    dir: .
