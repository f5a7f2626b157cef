"""Check `method="hybrid"` against enumeration: python benchmarks/enumerated_cvxpy.py [COUNT [FIRST_SEED [PATH ...]]].

The problems are those of tests/cvx/generated.py: so many on each path. The exit status is 1 if an answer or a refusal
is false.
"""

import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.cvx.generated import PATHS, SOUND, verdict


def main(count: str = "500", first: str = "0", *paths: str) -> bool:
    verdicts = {path: Counter[str]() for path in paths or PATHS}
    for seed in range(int(first), int(first) + int(count)):
        for path, counts in verdicts.items():
            try:
                found, seen = verdict(seed, path)
            except Exception as error:
                found, seen = "crash", repr(error)
            counts[found] += 1
            if found != "right":
                print(f"Seed {seed}, {path}: {found}: {seen}", flush=True)
    for path, counts in verdicts.items():
        print(f"{counts.total():,} {path}:", ", ".join(f"{number:,} {name}" for name, number in counts.most_common()))
    return all(counts.keys() <= set(SOUND) for counts in verdicts.values())


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
