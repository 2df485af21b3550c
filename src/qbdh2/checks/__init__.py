"""The numbers that users read, each with an estimate of its own error.

An *attempt* is the chain solved in one arithmetic. A number comes from the first attempt whose
estimate meets the tolerance; later attempts cost more, and are made only when one is needed.

The *imbalance* of a computed vector is what it leaves of the balance equations, formed from the
given blocks and so without truncation. The *potential* of a reward is, for each state, what the
chain earns from there beyond its mean. To first order, the error of the mean is the sum over all
states of imbalance times potential. Estimates add up the sizes of these terms.
"""
