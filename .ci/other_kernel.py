"""Print the name of an OpenBLAS kernel that this processor can run, and that is not the one it uses."""

import platform

import numpy as np  # noqa: F401  (it loads OpenBLAS)
from threadpoolctl import threadpool_info

used = {str(library.get("architecture")).lower() for library in threadpool_info()}
if platform.machine().lower() in ("x86_64", "amd64"):
    # A processor that has a later kernel has AVX. NumPy itself needs all that Nehalem's does.
    print("Sandybridge" if used & {"haswell", "zen", "skylakex", "cooperlake", "sapphirerapids"} else "Nehalem")
else:
    print("ARMV8")
