"""A progress bar on a terminal, and a plain line now and then elsewhere."""

import sys
import time
from typing import Self

import rich.console
import rich.progress

from raybeam.cli.messages import duration, say
from raybeam.cluster.scheduler import Progress

LINE_SECONDS = 5.0


class Display:
    def __init__(self) -> None:
        self._bar: rich.progress.Progress | None = None
        self._began: float | None = None
        self._printed = 0.0
        self.last: Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None

    def __call__(self, progress: Progress) -> None:
        now, finished = time.monotonic(), progress.done == progress.total
        if not progress.total or (finished and self.last and self.last.done == progress.done):
            return
        self.last = progress
        if self._began is None and progress.workers:
            self._began = self._printed = now
        text = self._text(progress, now - (self._began or now))
        if sys.stderr.isatty():
            self._draw(progress, text)
            if finished:
                self.__exit__()
        elif finished or (
            self._began and now - self._printed > max(LINE_SECONDS, (now - self._began) / 50)
        ):
            self._printed = now
            say(text)

    def _text(self, progress: Progress, seconds: float) -> str:
        parts = [f"{progress.done:,} of {progress.total:,} rows"]
        if progress.done and seconds:
            rate = progress.done / seconds
            parts.append(f"{rate:,.0f} rows/s" if rate >= 10 else f"{rate:.2g} rows/s")
        if progress.done == progress.total:
            parts.append(f"in {duration(seconds)}")
        elif progress.seconds_left is not None:
            parts.append(f"about {duration(progress.seconds_left)} left")
        return ", ".join(parts)

    def _draw(self, progress: Progress, text: str) -> None:
        if self._bar is None:
            self._bar = rich.progress.Progress(
                rich.progress.SpinnerColumn(),
                rich.progress.BarColumn(bar_width=20),
                rich.progress.TextColumn("{task.description}"),
                console=rich.console.Console(file=sys.stderr, soft_wrap=True),
                refresh_per_second=4,
            )
            self._task = self._bar.add_task(text)
            self._bar.start()
        self._bar.update(
            self._task, description=text, completed=progress.done, total=progress.total
        )
