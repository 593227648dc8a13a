"""The aggregators, and the way from a user's arrays to a posterior."""
