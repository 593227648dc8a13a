_target_: torch_pacbayes.dictionaries.Hinges
num_knots: 7
interactions: true
