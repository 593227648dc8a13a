defaults:
  # Only a dictionary of your own has to be named again: the model file holds just its weights.
  - dictionary: identity
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

model_path: ???
data:
  path: ???
  header: auto
  separator: auto
  decimal: auto
  encoding: auto
  sheet: null
  day_first: null
  missing: []
  skip_rows: 0
output_path: predictions.csv
level: 0.9

hydra:
  output_subdir: null
  run:
    dir: .
