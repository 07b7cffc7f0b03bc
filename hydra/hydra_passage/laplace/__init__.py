"""Distributions as Laplace transforms, and the numerical inversion of transforms."""
