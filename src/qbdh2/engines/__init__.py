"""Truncated arithmetic: the operations that a method needs, in the core or in H2Lib."""
