"""From a user's arrays to checked tensors, and through a dictionary."""
