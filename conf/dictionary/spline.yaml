_target_: torch_pacbayes.dictionaries.Spline
num_knots: 8
degree: 3
