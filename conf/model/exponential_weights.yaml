_target_: torch_pacbayes.ExponentialWeightsAggregator
likelihood: auto  # learns the noise. Or gaussian. Any other needs model=gibbs
target_transform: null  # or log
fill_missing: false  # for the frames of data=custom: data=table always fills gaps
noise_variance: auto
inverse_temperature: auto
size_ratio: 0.5
always_include: []
prior_weights: null  # groups, a list, or a mapping such as {age:5,town:0.1}
groups: null  # a list of labels, or a mapping such as {size:[area,rooms]}
standardize: true
fit_intercept: true
extrapolation_margin: 1.0
seed: ${seed}
