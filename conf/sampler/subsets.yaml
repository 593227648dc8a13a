_target_: torch_pacbayes.samplers.Subsets
num_chains: auto
num_steps: auto
num_warmup: auto
tolerance: 0.1
inclusion_tolerance: auto  # half of tolerance; null is for those who want only predictions
backend: auto  # numba on a CPU, and torch elsewhere
