"""A fit, and what follows from its draws."""
