"""What a run may have missed, and the errors that follow from it."""
