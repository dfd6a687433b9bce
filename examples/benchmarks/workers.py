"""A long sweep on one process and on two, their start-up included."""

from harness import at_least, note, seconds

import wcmdp


def main() -> None:
    model, results = wcmdp.instances.load("random8"), []

    def sweep(workers: int, steps: int) -> None:
        policies = {"LP-update": wcmdp.LPUpdate(model), "LP-priority": wcmdp.LPPriority(model)}
        sizes = [100, 1000, 10_000]
        results.append(wcmdp.compare(model, policies, sizes, steps, workers=workers).results)

    sweep(1, 100)
    one, two = (seconds(lambda w=workers: sweep(w, 400_000)) for workers in (1, 2))
    if results[1] != results[2]:
        raise AssertionError("two workers changed the results")
    note(f"one worker {one:.1f} s, two {two:.1f} s, with identical results")
    at_least("times faster on two workers", one / two, 1.7)


if __name__ == "__main__":
    main()
