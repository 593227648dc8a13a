_target_: torch_pacbayes.GibbsAggregator
likelihood: gaussian  # or robust
target_transform: null  # or log
fill_missing: false  # for the frames of data=custom: data=table always fills gaps
inverse_temperature: auto
radius: auto
spike_scale: auto
size_ratio: 0.5
always_include: []
standardize: true
fit_intercept: true
extrapolation_margin: 1.0
seed: ${seed}
