"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), for a posterior far inside its prior.

The evidence comes in by degrees, as its likelihood to a *power* that rises from 0 to 1. At each power the
lanes are weighed, resampled, and then spread out again by sweeps of Metropolis moves.

Moves need the density of a whole state, which the other proposals never do. So `density` writes the problem
as a `circuit` of arithmetic, `tapes` lays that out for the kernels, and `moves` lists what each move must
evaluate again. `population` takes the stages, and `path` chooses them. `proposals.tempering` is the way in.
"""
