"""Sparse matrices whose rows are spread over the ranks, and the graph operations on them."""
