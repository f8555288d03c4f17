"""Time one call of fmm2dpy: python fmm2d_worker.py FUNCTION IN.npz OUT.npz."""

import sys
import time

import numpy as np

if __name__ == "__main__":
    import fmm2dpy

    function, source, target = sys.argv[1:]
    arguments = {name: a if a.ndim else a.item() for name, a in np.load(source).items()}
    start = time.perf_counter()
    out = getattr(fmm2dpy, function)(**arguments)
    seconds = time.perf_counter() - start
    np.savez(target, seconds=seconds, potential=out.pottarg if "pgt" in arguments else out.pot)
