"""Answering the rows of a table together, by work that is laid out once for all of them.

Start at `solver.py`. `division.py` finds what the rows can share, `regimes.py` solves a linear Gaussian block
for each row, and `estimates.py` turns exact posteriors into a table's numbers, by sampling or not.
"""
