"""The calls into the C core, the objects that it owns, and BLAS's threads."""
