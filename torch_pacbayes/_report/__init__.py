"""Figures and pages: a model's report, which needs no network, and a sweep's figure."""
