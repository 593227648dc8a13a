"""The run that every Markov chain sampler shares: warm-up, blocks of steps, and stopping."""
