"""The one formula for the error of a number, and the one loop that tries harder until it is small.

Every number that users read comes through here: means, vectors, and the moments and probabilities
of times. routes/ defines the terms.
"""
