"""``compile=True``: a pass is traced, autograd and all, and compiled into a kernel that lasts."""

from .passes import LONGEST_SUM, Fusion, fusable, fusing, tracing, unfused

__all__ = ["LONGEST_SUM", "Fusion", "fusable", "fusing", "tracing", "unfused"]
