"""Block tridiagonal block Toeplitz systems."""

from .factor import BlockToeplitzFactor, factor_block_toeplitz, solve_block_toeplitz

__all__ = ["BlockToeplitzFactor", "factor_block_toeplitz", "solve_block_toeplitz"]
