"""The `qbdh2` command. docs/cli.md describes it."""

from .command import main

__all__ = ["main"]
