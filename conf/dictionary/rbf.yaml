_target_: torch_pacbayes.dictionaries.RBF
num_centers: 64
bandwidth: 1.0
learn: false
