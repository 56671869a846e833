"""`fit` and `select`, their results and storage, and spreading the work."""
