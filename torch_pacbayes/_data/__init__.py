"""The rows of a command-line job: from a file, from the user's own code, or simulated."""
