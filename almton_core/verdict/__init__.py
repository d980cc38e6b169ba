"""When a run stops, and what it may say of its point. Start with `decision`."""
