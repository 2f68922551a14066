"""A latent Markov path."""
