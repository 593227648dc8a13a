"""The user's data as checked batches of tensors, and the scales of its columns."""
