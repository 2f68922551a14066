"""What a model's NumPyro program offers to a backend. ``pp.inference.ROUTES`` says which backend takes which."""

from ppmodels.structures._structure import GaussianBlock, LatentProgram, Likelihood, MissingData, Route, Structure

__all__ = ["GaussianBlock", "LatentProgram", "Likelihood", "MissingData", "Route", "Structure"]
