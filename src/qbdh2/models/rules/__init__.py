"""Chains stated by a rule, which gives the moves of any state.

A *caller* asks the rule, about one state at a time or about arrays of them, and fills a table in C.
The *explorer* turns that table into a description. Levels that the user says are alike are *folded*
into one, and that *claim* is tested on many of them. To *probe* a state is to ask for its moves
without taking it, or its targets, as reached. Where the states fill a *box*, a vectorized rule is
asked about whole levels of that instead.
"""
