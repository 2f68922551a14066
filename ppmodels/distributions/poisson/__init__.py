"""The Poisson process in time, in bins and in space."""
