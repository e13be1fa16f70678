"""Proposals: the distributions that a run may draw from, each behind the protocol of `proposal.Proposal`.

Most rewrite a `Problem` into another with the same posterior and the same mean weight, which the compiler
and kernels then treat like any other. A proposal can be poor, but it cannot bias an answer: its weights are
exact, and it gives every possible state a chance.

To add one, subclass `Proposal` in a module here, and name it in `sampling.planner.proposals_for`.
"""
