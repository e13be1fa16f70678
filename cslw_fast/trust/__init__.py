"""From a run to its errors. `docs/methods.md` has the argument.

`referee` finds what share of the weight a run may have missed, and says so in a `verdict.Verdict`.
`rare_rules` finds how far away a real variable may lie in that share. `errors` multiplies the two.
"""
