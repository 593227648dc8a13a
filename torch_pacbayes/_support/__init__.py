"""General tools that know nothing of the model: checks, messages, records, files and devices."""
