"""Check `select` against enumeration: python benchmarks/enumerated.py [COUNT [FIRST_SEED]].

The problems are those of tests/enumeration.py, each with its n and with none.
The exit status is 1 if an answer or a refusal is false.
"""

import itertools
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.enumeration import SOUND, case_of_any_size, hard_case, verdict


def main(count: int = 1000, first: int = 0) -> bool:
    verdicts = Counter[str]()
    for seed, make in itertools.product(range(first, first + count), (hard_case, case_of_any_size)):
        try:
            found = verdict(make(seed))
        except Exception as error:
            found = f"crash: {error!r}"
        verdicts[found.partition(":")[0]] += 1
        if found not in ("right", "rightly refused"):
            print(f"{make.__name__}({seed}): {found}", flush=True)
    print(f"{2 * count:,} problems:", ", ".join(f"{number:,} {name}" for name, number in verdicts.most_common()))
    return verdicts.keys() <= set(SOUND)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
