"""From a run to its errors. `docs/methods.md` has the argument.

`referee` finds what share of the weight a run may have missed, and says so in a `verdict.Verdict`. `reach`
finds how far from its estimate that share could take a real variable. `errors` multiplies the two.
"""
