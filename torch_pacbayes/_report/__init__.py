"""A run's report: one page that needs no network."""
