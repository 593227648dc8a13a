seed: 0
width: 64
learning_rate: 0.01
batch_size: 128

head:
  _target_: torch_pacbayes.GibbsLinear
  in_features: ${width}
  out_features: 1

trainer:
  _target_: pytorch_lightning.Trainer
  accelerator: cpu
  max_epochs: 40
  logger: false
  enable_checkpointing: false
  enable_progress_bar: false
