"""Check that GCC vectorised every loop that a header marks with SIMD_LOOP.

Usage: python check_vectorized.py LOG SOURCES, where LOG is the output of a build with
-fopt-info-vec-optimized-missed. Loops over `Lanes` are written as vectors, and need no check.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path


def marked_loops(header: Path) -> Iterator[range]:
    """Yield the line numbers of each marked loop: its `for`, and what is indented below that."""
    lines = [*header.read_text("utf-8").splitlines(), ""]
    for mark, line in enumerate(lines):
        if found := re.match(r"( +)SIMD_LOOP\(", line):
            end = mark + 2
            while lines[end].startswith(f"{found[1]} "):
                end += 1
            yield range(mark + 2, end + 1)


def places(remark: str, log: str) -> set[tuple[str, int]]:
    """Return the headers and lines at which the compiler made this remark."""
    return {(name, int(n)) for name, n in re.findall(rf"(\w+\.hpp):(\d+):\d+: {remark}", log)}


def main() -> None:
    """Name each loop that is not vectorised, or not in every instance of its template."""
    log, headers = Path(sys.argv[1]).read_text("utf-8"), sorted(Path(sys.argv[2]).glob("*.hpp"))
    vectorized = places("optimized: loop vectorized", log)
    missed = places("missed: couldn't vectorize loop", log)
    loops = [{(h.name, n) for n in lines} for h in headers for lines in marked_loops(h)]
    failed = [min(loop) for loop in loops if loop & missed or not loop & vectorized]
    for name, line in failed:
        print(f"{name}:{line}: the loop is not vectorised", file=sys.stderr)
    print(f"{len(loops) - len(failed)} of {len(loops)} marked loops are vectorised")
    sys.exit(bool(failed) or not loops)


if __name__ == "__main__":
    main()
