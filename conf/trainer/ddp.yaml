# Processes share the rows, the chains and a dictionary's batches. Without GPUs they run on the CPU.
defaults:
  - cpu

accelerator: auto
strategy: ddp
devices: 2  # on each machine
num_nodes: 1
