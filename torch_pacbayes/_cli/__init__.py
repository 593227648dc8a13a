"""The parts of the commands `train`, `predict` and `collect`.

`arguments`, `command`, `folder` and `stopping` run before any work starts. They must not import
torch or pandas, so that --help and a mistyped key are answered at once. Each command then imports
its own `*_job` file. `train_job` uses the other files: `roles` chooses the rows, `stages` fits
them, `trainers` runs the loops and the processes, and `results` makes the files.
"""
