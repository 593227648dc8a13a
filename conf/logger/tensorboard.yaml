# Needs: pip install tensorboard
_target_: pytorch_lightning.loggers.TensorBoardLogger
name: logs
