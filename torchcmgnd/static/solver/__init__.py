"""Starts, ECM steps, Newton acceleration and stopping. Tensors go in and tensors come out."""
