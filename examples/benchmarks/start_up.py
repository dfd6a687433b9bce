"""A whole command, against importing only the dependencies that it loads."""

import os
import sys
import tempfile
import time
from subprocess import PIPE, STDOUT, Popen

from harness import at_most, note, seconds

IMPORTS = "import numpy, scipy.sparse, numba, pyomo.environ, highspy, typer"
COMMAND = "-m", "wcmdp", "simulate", "fleet3_tight", "--arms", "10"


def python(cache: str, *arguments: str) -> float:
    """Run to the end, and return the seconds until the first line of output."""
    started, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    with Popen(
        [sys.executable, *arguments], env=environment, stdout=PIPE, stderr=STDOUT
    ) as process:
        assert process.stdout
        process.stdout.readline()
        silence = time.perf_counter() - started
        output = process.stdout.read()
    if process.returncode:
        raise RuntimeError(output.decode())
    return silence


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        silences = []
        first = seconds(lambda: silences.append(python(cache, *COMMAND)))
        second = seconds(lambda: python(cache, *COMMAND))
        time.sleep(60)  # for the process that fills the cache
        later = seconds(lambda: python(cache, *COMMAND), repeats=5)
        imports = seconds(lambda: python(cache, "-c", IMPORTS), repeats=5)
    note(
        f"{first:.1f} s at first, {second:.1f} s next, {later:.1f} s later; imports {imports:.1f} s"
    )
    at_most("the first run over the second, or a later one", first / min(second, later), 3)
    at_most("seconds until the first run says that it is compiling", silences[0], 3)
    at_most("the command over its imports", later / imports, 2)


if __name__ == "__main__":
    main()
