"""A group of intercepts, integrated out exactly."""
