"""Find the best window for work that runs without a pause. Arrays run by place and slot."""

import numpy as np
from numpy.typing import NDArray

from policies.market import Floats
from policies.planning.problem import Booking, Run, Task


def open_windows(blocked: NDArray[np.bool_], length: int) -> NDArray[np.bool_]:
    """Tell, for each start along the last axis, whether `length` slots in a row are unblocked."""
    misses = np.zeros((*blocked.shape[:-1], blocked.shape[-1] + 1), dtype=np.int64)
    blocked.cumsum(axis=-1, out=misses[..., 1:])
    return np.asarray(misses[..., length:] == misses[..., :-length])


def window_costs(cost_totals: Floats, blocked: NDArray[np.bool_], length: int) -> Floats:
    """Give one VM's cost by place and start, or infinity where the window has a blocked slot.

    `cost_totals` are running totals. Windows end within the slots that `blocked` covers.
    """
    end = blocked.shape[1]
    costs = cost_totals[:, length : end + 1] - cost_totals[:, : end + 1 - length]
    if not np.count_nonzero(blocked):
        return costs
    return np.where(open_windows(blocked, length), costs, np.inf)


def best_window(
    task: Task, cost_totals: Floats, blocked: NDArray[np.bool_]
) -> tuple[Booking, float]:
    """Give the booking with the most value less cost, and that gain; empty if none fits."""
    length = task.fewest_slots
    end = min(len(task.values), task.last_start + length)
    costs = window_costs(cost_totals, blocked[:, :end], length)
    gains = task.values[length - 1 : end] - task.width * costs
    # Rounding lets the earliest of equal windows win, rather than noise in the totals.
    start, place = divmod(int(gains.T.round(10).argmax()), len(gains))
    if (gain := gains.item(place, start)) == -np.inf:
        return (), 0.0
    return (Run(start, start + length, task.width, place),), gain
