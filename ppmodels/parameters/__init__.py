"""Named parameters, which terms and models are made of."""

from ppmodels.parameters._parameter import Parameter

__all__ = ["Parameter"]
