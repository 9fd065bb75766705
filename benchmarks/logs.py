"""`fit` on seeded logs of known plants: how many give gains, how many are refused, and whether a promise breaks.

python -m benchmarks.logs [--seed N] [--each N]
"""

import argparse
from collections import Counter

from autotuner.core.errors import AutotunerError
from autotuner.design.fitting import fit_record
from benchmarks.log_cases import CHATTER, EXCITED, UNEXCITED, broken_promise, case

COUNTS = ("logs", "refused", "gains", "promised", "broken")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", type=int, default=25, help="logs of each kind")
    options = parser.parse_args()
    print(f"{'':20}", *(f"{name:>9}" for name in COUNTS))
    for place, drive in enumerate((*EXCITED, CHATTER, *UNEXCITED)):
        counts = Counter(logs=options.each)
        for index in range(options.each):
            log = case(options.seed, 1000 * place + index, drive)
            try:
                result = fit_record(log.record, log.goal)
            except AutotunerError:
                counts["refused"] += 1
                continue
            if broken := broken_promise(log, result):
                print(f"  {log.name}: {broken}")
            counts.update(
                gains=result.controller is not None, promised=bool(result.meets_spec), broken=bool(broken)
            )
        print(f"{drive:20}", *(f"{int(counts[name]):9}" for name in COUNTS), flush=True)


if __name__ == "__main__":
    main()
