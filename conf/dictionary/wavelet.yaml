_target_: torch_pacbayes.dictionaries.Wavelet
num_levels: 5
