"""Standard errors and intervals, for any kind of result."""
