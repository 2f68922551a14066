"""The latent Gaussian engine: fields, smooths, groups and shrunk regressions, with their hyperparameters."""
