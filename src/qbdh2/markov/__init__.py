"""Plain values of a Markov chain that know no model.

A state is a level and a phase. With m phases, the m x m *blocks* `down`, `local` and `up` hold the
moves to the level below, within the level, and to the level above. In *generator form* a row of all
three sums to minus its *defect*, the rate at which the chain is killed; a discrete chain's `local`
has the identity taken off.

The *jump chain* has each row divided by the *rate* at which its phase is left. The *phase process*
is the chain seen without its level, and its *drift* is the level's mean change. A *balance* is the
stationary vector of a finite generator. The *middle roots* are the m-th and (m + 1)-th smallest of
det(down + z local + z^2 up).
"""
