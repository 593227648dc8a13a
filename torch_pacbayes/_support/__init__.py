"""Tools for every layer: checks, messages, records and their storage, files and devices."""
