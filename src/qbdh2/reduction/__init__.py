"""Cyclic reduction: the step, written once for every engine and equation."""
