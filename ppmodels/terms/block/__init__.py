"""A sum of terms as one Gaussian block, in NumPy."""
