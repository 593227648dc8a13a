# Lowers the rate when the validation loss has stopped falling.
_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
factor: 0.5
patience: 10  # epochs
