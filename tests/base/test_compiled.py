import re

import numba
import numpy as np

from ggt_lab.planning import growth


def test_a_kernel_shares_no_build_of_an_inner_kernel_with_others():
    """Shared builds made a first run choose other pools than later runs of the same seed."""
    starts, members = np.arange(3), np.arange(2, dtype=np.int32)
    index = growth.SampleIndex(starts, members, np.ones(2), starts, members, np.ones(2), members, members)
    removal = numba.njit(growth.removal.py_func)  # a kernel that came from the cache cannot be inspected
    removal(index, np.ones(2), growth.Power(np.zeros((1, 8, 2 * growth.REACH + 1)), 0.0), np.arange(2))
    (code,) = removal.inspect_llvm().values()
    built = re.findall(r"^define .*?@_ZN7ggt_lab8planning6growth\d+([a-z_]+)", code, re.MULTILINE)
    assert built == ["removal"]
