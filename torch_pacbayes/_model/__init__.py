"""The model: the prior, the loss on the training rows, and each likelihood's posterior density."""
