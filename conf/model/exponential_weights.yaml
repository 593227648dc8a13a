_target_: torch_pacbayes.ExponentialWeightsAggregator
noise_variance: auto
inverse_temperature: auto
size_ratio: 0.5
standardize: true
fit_intercept: true
extrapolation_margin: 1.0
seed: ${seed}
