"""What the user has asked for: the objective, its bounds, and the limits on a run."""
