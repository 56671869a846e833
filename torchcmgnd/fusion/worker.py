"""``python worker.py PROGRAM PACKAGE`` compiles one exported program, in a process of its own."""

import ctypes
import sys
from typing import Any
from unittest.mock import patch

_OPTIONS = {
    "compile_threads": 1,  # leaves no pool of processes behind
    "cpp.threads": 1,  # each chunk keeps to one
    "cpp.enable_floating_point_contract_flag": "fast",  # fused multiply-adds
    "max_fusion_size": 256,  # so that all the sums of a pass share one loop
    "cpp.max_horizontal_fusion_size": 256,
    "aot_inductor.compile_wrapper_opt_level": "O0",  # it only allocates, and is slow to compile
    "aot_inductor.enable_line_tables": False,
}

# torch's vector functions on x86, and glibc's, which are twice as fast and within four ulps.
_FASTER = {
    f"Sleef_{name}{kind}{lanes}_u10": f"_ZGV{isa}N{lanes}v_{name}{suffix}"
    for name in ("exp", "log")
    for isa, bits in (("d", 256), ("e", 512))
    for kind, suffix, lanes in (("f", "f", bits // 32), ("d", "", bits // 64))
}


def _compile(program: str, package: str, more_options: dict[str, Any]) -> None:
    import torch
    from torch._inductor import aoti_compile_and_package, list_options

    options = {name: _OPTIONS[name] for name in _OPTIONS.keys() & list_options()} | more_options
    exported = torch.export.load(program)
    aoti_compile_and_package(exported, package_path=package, inductor_configs=options)


def _compile_with_glibc(program: str, package: str) -> bool:
    """Have the kernel call glibc's exp and log, and tell whether this machine could do that."""
    try:
        from torch._inductor.cpu_vec_isa import pick_vec_isa

        library, isa = ctypes.CDLL("libmvec.so.1"), pick_vec_isa()
        renamed = [f"{own}={getattr(library, other).__name__}" for own, other in _FASTER.items()]
        with patch.object(isa, "_macro", [*isa._macro, *renamed]):
            _compile(program, package, {"aot_inductor.custom_op_libs": ["mvec"]})
    except Exception:  # another system, or a compiler with a C library of its own
        return False
    return True


def main(program: str, package: str) -> None:
    try:
        if not _compile_with_glibc(program, package):
            _compile(program, package, {})
    except Exception as error:
        cause = getattr(error, "inner_exception", error)
        sys.exit(f"{type(cause).__name__}: {str(cause).strip().partition(chr(10))[0]}")


if __name__ == "__main__":
    main(*sys.argv[1:])
