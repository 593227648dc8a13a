_target_: torch.optim.lr_scheduler.ExponentialLR
gamma: 0.99  # the rate's factor for each epoch
