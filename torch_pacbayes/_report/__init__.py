"""A job's report: one page that needs no network."""
