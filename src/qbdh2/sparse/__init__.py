"""Sparse matrices: their graphs, orders, bands and pencils, and elimination in them."""
