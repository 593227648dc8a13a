_target_: torch_pacbayes.dictionaries.MLP
hidden_features: [64, 64]
activation: gelu
