"""A model as Gaussian vectors and their likelihoods, in NumPy."""
