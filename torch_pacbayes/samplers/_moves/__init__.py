"""Moves: each is a function from state to state that leaves the target invariant."""
