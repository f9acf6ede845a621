"""Tables on standard output; notes and progress on standard error. Text is never markup."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from streams.errors import InputError, printable

_UNBOUNDED_WIDTH = 10_000
_REDRAW_S = 0.1


def say(text: str = "") -> None:
    print(printable(text))


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left_columns: int = 1
) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, title in enumerate(header):
        table.add_column(
            Text(printable(title)), justify="left" if index < left_columns else "right"
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    # A line that wraps is better than a figure that is cut short.
    Console(width=_UNBOUNDED_WIDTH).print(table)


def money(amount: float) -> str:
    return f"{round(amount, 2) + 0:,.2f}"


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the fraction done. The bar shows on a terminal only."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with Progress(
        *columns,
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        # That would take a thread, and a backtest forks while the bar shows.
        auto_refresh=False,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task, drawn_s = bar.add_task(title, total=1.0), 0.0

        def show(fraction: float) -> None:
            nonlocal drawn_s
            if time.monotonic() - drawn_s > _REDRAW_S:
                bar.update(task, completed=fraction, refresh=True)
                drawn_s = time.monotonic()

        yield show


@contextmanager
def output_file(path: Path, inputs: Iterable[Path] = ()) -> Iterator[BinaryIO]:
    """Write a file whole or not at all, and never over one of the `inputs`."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path}: is also an input; write to another file")
    # A device or a pipe cannot be replaced.
    direct = path.is_symlink() or (path.exists() and not path.is_file())
    draft = path if direct else path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            yield file
        if not direct:
            draft.replace(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    finally:
        if not direct and draft.exists():
            draft.unlink()
