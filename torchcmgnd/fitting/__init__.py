"""The contract of a kind of model, and all that is built on it: the driver, starts and errors."""
