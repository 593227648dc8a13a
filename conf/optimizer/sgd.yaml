# The loss is in the units of y squared, so the rate has to suit them.
_target_: torch.optim.SGD
lr: 0.001
momentum: 0.9
