"""A hazard in the time since the last event, and chances of the next channel."""
