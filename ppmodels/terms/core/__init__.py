"""The term contract, and covariates as each record has them."""
