_target_: torch_pacbayes.dictionaries.Fourier
num_frequencies: 8
