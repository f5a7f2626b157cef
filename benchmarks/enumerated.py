"""Check `select` against enumeration: python benchmarks/enumerated.py [COUNT [FIRST_SEED]].

The problems are those of tests/enumeration.py. The exit status is 1 if an answer or a refusal is false.
"""

import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.enumeration import SOUND, hard_case, verdict


def main(count: int = 1000, first: int = 0) -> bool:
    verdicts = Counter[str]()
    for seed in range(first, first + count):
        try:
            found = verdict(hard_case(seed))
        except Exception as error:
            found = f"crash: {error!r}"
        verdicts[found.partition(":")[0]] += 1
        if found not in ("right", "rightly refused"):
            print(f"Seed {seed}: {found}", flush=True)
    print(f"{count:,} problems:", ", ".join(f"{number:,} {name}" for name, number in verdicts.most_common()))
    return verdicts.keys() <= set(SOUND)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
