"""How long things take: a customer's *stay*, and the *hitting* time of a level.

A *law* is one way to compute a time T's distribution. It gives moments, and the transform of the
*survival* function P(T > t): (1 - E exp(-s T)) / s, at complex s. In discrete time s stands for
1 / z - 1, where E z^T is the generating function. Probabilities come from inverting that transform.

A customer's *position* is the number of departures that it still waits for.
"""
