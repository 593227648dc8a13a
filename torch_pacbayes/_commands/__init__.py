"""What each command does, once Hydra has given it a config."""
