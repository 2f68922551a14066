"""What a fit says of its network, kernels and waves."""
