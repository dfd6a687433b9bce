"""A whole command, against importing only the dependencies that it loads."""

import os
import subprocess
import sys
import tempfile

from harness import at_most, note, seconds

IMPORTS = "import numpy, scipy.sparse, numba, pyomo.environ, highspy, typer"


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:

        def python(*arguments: str) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, *arguments], env=environment, check=True, capture_output=True
            )

        first = seconds(lambda: python("-m", "wcmdp", "simulate", "random8"))
        later = seconds(lambda: python("-m", "wcmdp", "simulate", "random8"), repeats=5)
        imports = seconds(lambda: python("-c", IMPORTS), repeats=5)
    note(f"simulate random8: {first:.0f} s at first, then {later:.2f} s; imports {imports:.2f} s")
    at_most("the command over its imports", later / imports, 2)


if __name__ == "__main__":
    main()
