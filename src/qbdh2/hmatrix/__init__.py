"""Hierarchical matrices: the public class, and its conversions, norms and inverses."""
