"""Hidden parents."""
