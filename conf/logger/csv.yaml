# The run fills in save_dir.
_target_: pytorch_lightning.loggers.CSVLogger
name: logs
