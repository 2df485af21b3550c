"""Blocks of any kind, dense, sparse or hierarchical, and what can be done with all alike."""
