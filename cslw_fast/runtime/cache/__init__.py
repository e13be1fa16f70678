"""Compiled kernels on disk: `sources` says what a kernel was made from, and `store` keeps it."""
