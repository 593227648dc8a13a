"""Where a job's rows come from: simulations, and users' files."""
