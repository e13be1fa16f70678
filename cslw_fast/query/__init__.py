"""Where names end: a user's variables, conditions and likelihoods become a `Problem` in numbers."""
