"""The tests' adversary against `TubeMPC` and `SafetyFilter`, at length. Any broken check stops the run.

python examples/benchmarks/tube_adversary_run.py [steps]

A million steps take about half an hour of CPU time.
"""

import itertools
import sys
from collections import Counter
from pathlib import Path

from joblib import Parallel, delayed
from measure import print_table

STEPS_PER_RIG = 10_000
STEPS_PER_RUN = 500
REPLANNING = 0.15  # the share of spells with new plans; in the others a stored plan must hold by itself
FICKLENESS = (0.02, 0.1, 0.5)  # how often the adversary changes its mind
EVENTFULNESS = (0, 0.1, 0.3, 1)  # of the tests' chances for events, each of which ends a stored plan
ORACLE_EVERY = 100  # of the new plans, one in this many goes to the certificate in numpy

STEPS = {"new": "on a new plan", "stored": "on a stored plan", "best effort": "with no certificate"}
ROWS = {
    "near a limit": "Certified within 5 % of a state limit",
    "under a moving limit": "Under a promised moving limit",
    "switches": "Switches of W",
    "lost": "Readings lost",
    "partly lost": "Readings lost for one sensor",
    "wild": "Wild readings",
    "by hand": "Inputs by hand",
    "oracle": "Plans checked again in numpy",
}


def attack(seed: int, steps: int) -> Counter[str]:
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    from oracle.witness import witness
    from tube_adversary import ALL_EVENTS, Adversary, random_rig

    rig = random_rig(seed)
    counts: Counter[str] = Counter()
    plans = itertools.count(1)

    def at_times(*arguments: object) -> None:
        if next(plans) % ORACLE_EVERY == 0:
            witness(*arguments)
            counts["oracle"] += 1

    for run in range(steps):
        left = steps - sum(counts[kind] for kind in STEPS)
        if not left:
            return counts
        share = EVENTFULNESS[run % len(EVENTFULNESS)]
        events = {event: share * chance for event, chance in ALL_EVENTS.items()}
        adversary = Adversary(rig, run, FICKLENESS[run % len(FICKLENESS)], REPLANNING, events, at_times)
        try:
            counts.update(adversary.run(min(left, STEPS_PER_RUN)))
        except AssertionError as error:
            raise AssertionError(f"Rig {seed}, run {run}: {error}") from error
    raise RuntimeError(f"Rig {seed} has no start with a first plan.")


def main(steps: int = 160_000) -> None:
    shares = [min(STEPS_PER_RIG, steps - done) for done in range(0, steps, STEPS_PER_RIG)]
    jobs = (delayed(attack)(seed, share) for seed, share in enumerate(shares))
    counts: Counter[str] = sum(Parallel(n_jobs=-1)(jobs), start=Counter())
    figures = {"Plants": len(shares), "Steps": sum(counts[kind] for kind in STEPS)}
    figures |= {f"Steps {words}": counts[kind] for kind, words in STEPS.items()}
    figures |= {words: counts[kind] for kind, words in ROWS.items()}
    print_table(["What", "Count"], [[words, f"{figure:,}"] for words, figure in figures.items()])
    print("No certificate or promise on moving limits was false, and no step raised a false alarm.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
