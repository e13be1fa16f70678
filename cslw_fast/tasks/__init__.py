"""One file for each kind of question, from its variables and conditions to its result."""
