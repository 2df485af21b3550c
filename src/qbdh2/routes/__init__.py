"""The ways to solve a chain."""
