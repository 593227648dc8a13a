_target_: torch_pacbayes.samplers.Subsets
num_chains: auto
num_steps: auto
num_warmup: auto
tolerance: 0.1
