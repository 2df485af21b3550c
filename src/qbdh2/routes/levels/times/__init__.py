"""How long things take, by levels: a customer's *stay*, and the *hitting* time of a level.

A customer's *position* is the number of departures that it still waits for.
"""
