"""The paper: residual sets, their expectations, the reuse of draws, and the estimator."""
