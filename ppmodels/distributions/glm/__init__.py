"""The point-process generalised linear model."""
