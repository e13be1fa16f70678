"""Filtering: the state at each step of a sequence, given the readings so far, in one pass.

`timeline` turns a table into the evidence and the targets of each row. Three passes can answer those:
`kalman` for linear Gaussian parts, `forward` for narrow discrete ones, and `particles` for anything else.
`filter` chooses among them.
"""
