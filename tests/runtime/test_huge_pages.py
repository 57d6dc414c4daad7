import sys
from pathlib import Path

import pytest

from tests.support.programs import run

SETTING = Path("/sys/kernel/mm/transparent_hugepage/enabled")
CODE = """
import mmap, re
from keepworth.runtime.huge_pages import collapse_full_ranges
def resident(): return int(re.search(r"VmRSS:\\s*(\\d+)", open("/proc/self/status").read())[1])
objects, sparse = [str(n) for n in range(400_000)], mmap.mmap(-1, 2**26, mmap.MAP_PRIVATE)
sparse[::2**20] = bytes(64)
before = resident()
print(collapse_full_ranges(), resident() - before)
"""


@pytest.mark.skipif(
    not SETTING.exists() or "[madvise]" not in SETTING.read_text(),
    reason="this system does not leave huge pages to the program",
)
def test_huge_pages_take_no_more_memory():
    collapsed, kibibytes = map(int, run(sys.executable, "-c", CODE).stdout.split())
    if not collapsed:
        pytest.skip("the kernel is older than 6.1, or has no huge page to spare")
    assert kibibytes < 1024
