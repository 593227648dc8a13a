"""The aggregators: torch modules that own a fit, train a dictionary, predict and are saved."""
