"""The design: the features and y as samplers see them, standardized and on few rows."""
