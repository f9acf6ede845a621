"""Share independent runs out among the cores, each in a process of its own."""

import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple, TypeVar

from streams.errors import InputError

T = TypeVar("T")
Progress = Callable[[float], None]
"""Takes the fraction that is done."""
Task = Callable[[Progress], T]

# A fork starts at once, and has the open traces. Elsewhere, system libraries may not survive one.
_CAN_FORK = sys.platform == "linux"


class _Ended(NamedTuple):
    result: Any = None
    mistake: InputError | None = None


def share_out(tasks: Sequence[Task[T]], show: Progress, *, can_pickle: bool = False) -> list[T]:
    """Start the tasks in their order, and give their results in it. The first mistake ends all."""
    done = [0.0] * len(tasks)

    def note(index: int, fraction: float) -> None:
        done[index] = fraction
        show(sum(done) / len(done))

    workers = min(len(tasks), _usable_cores()) if _CAN_FORK or can_pickle else 1
    if workers > 1:
        results = _in_processes(tasks, workers, note)
    else:
        results = {}
        for index, task in enumerate(tasks):
            results[index] = task(partial(note, index))
            note(index, 1.0)
    return [results[index] for index in range(len(tasks))]


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _in_processes(
    tasks: Sequence[Task[T]], workers: int, note: Callable[[int, float], None]
) -> dict[int, T]:
    waiting, results = deque(enumerate(tasks)), {}
    running: dict[Connection, tuple[int, BaseProcess]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                index, task = waiting.popleft()
                pipe, process = _start(task)
                running[pipe] = index, process
            ready = wait(running)
            for pipe in [each for each in running if each in ready]:
                index, process = running[pipe]
                message = _receive(pipe, process)
                if isinstance(message, _Ended):
                    if message.mistake:
                        raise message.mistake
                    results[index], message = message.result, 1.0
                    _end(pipe, running.pop(pipe)[1])
                note(index, message)
    finally:
        for pipe, (_, process) in running.items():
            _end(pipe, process)
    return results


def _start(task: Task[T]) -> tuple[Connection, BaseProcess]:
    context = (
        multiprocessing.get_context("fork") if _CAN_FORK else multiprocessing.get_context("spawn")
    )
    ours, theirs = context.Pipe(duplex=False)
    process: BaseProcess = context.Process(target=_work, args=(task, theirs, ours))
    process.start()
    theirs.close()
    return ours, process


def _work(task: Task[T], pipe: Connection, parents_end: Connection) -> None:
    # Ctrl-C is the parent's to handle. If the parent is killed, the next report ends this too.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parents_end.close()
    with suppress(BrokenPipeError):
        try:
            ended = _Ended(task(pipe.send))
        except InputError as mistake:
            ended = _Ended(mistake=mistake)
        # The parent ends this process once it has the message.
        sys.stdout.flush()
        pipe.send(ended)


def _receive(pipe: Connection, process: BaseProcess) -> _Ended | float:
    try:
        message: _Ended | float = pipe.recv()
    except EOFError:
        process.join()
        if process.exitcode == -signal.SIGKILL:
            raise InputError(
                "a run was killed, as happens when memory is short; to make one run at a time, "
                "put `taskset -c 0` before the command"
            ) from None
        raise RuntimeError(f"a run ended with status {process.exitcode}") from None
    return message


def _end(pipe: Connection, process: BaseProcess) -> None:
    process.kill()
    process.join()
    pipe.close()
