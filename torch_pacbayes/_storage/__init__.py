"""What users store: the format, modules that hold it, and the migrations from old formats."""
