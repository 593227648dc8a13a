_target_: torch_pacbayes.dictionaries.Polynomial
degree: 2
interactions: true
