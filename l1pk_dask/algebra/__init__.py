"""Transforms, the t-product and the t-SVD."""
