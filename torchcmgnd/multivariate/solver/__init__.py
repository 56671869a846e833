"""The search, on standardised tensors: data sets x models x starts are problems on one axis."""
