"""Budgets, the choice of a proposal, and the loop that runs it."""
