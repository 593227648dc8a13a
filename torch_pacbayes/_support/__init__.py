"""Tools for every layer: messages, tensors, devices, files, and working with torch's own tools."""
