import torch

# The problems are small, and the suite runs in two processes.
torch.set_num_threads(1)
