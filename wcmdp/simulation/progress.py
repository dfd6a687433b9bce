"""A progress bar that appears only on long runs in a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], None] | None]:
    """Yield a function to call with each amount of work done, or None if no bar is wanted."""
    if not (wanted if wanted is not None else sys.stderr is not None and sys.stderr.isatty()):
        yield None
        return
    with ExitStack() as stack:
        show_at, done = time.monotonic() + _DELAY_SECONDS, 0
        bar: Any = None

        def report(amount: int) -> None:
            nonlocal bar, done, show_at
            done += amount
            if time.monotonic() >= show_at:
                bar = bar or stack.enter_context(_new_bar(total))
                bar.update(bar.task_ids[0], completed=done)
                show_at = time.monotonic() + 0.1

        yield report


def _new_bar(total: int) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task("simulating", total=total)
    return bar
