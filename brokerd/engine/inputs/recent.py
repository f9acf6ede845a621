"""Remembers what was seen within `limits.duplicate_window`, to tell duplicates from news."""

from collections import OrderedDict

from brokerd.config import Config
from brokerd.engine.stored import Entries, Stored
from streams.events import MAX_NAME_CHARACTERS

# Job ids are remembered as they are, and no id is as long as the other keys.
_OTHER_KEY_CHARACTERS = MAX_NAME_CHARACTERS + 1
_CANCELLED = "cancel:".ljust(_OTHER_KEY_CHARACTERS)


class Recent:
    def __init__(self, config: Config, stored: Stored) -> None:
        by_slot = {int(slot): keys for slot, keys in stored.all("seen", list[str]).items()}
        self.keys = {key for keys in by_slot.values() for key in keys}
        self._by_slot = OrderedDict(sorted(by_slot.items()))
        self._changed: set[int] = set()
        self._window_slots = -int(-config.limits.duplicate_window // config.slot_s)

    def add(self, keys: list[str], slot: int) -> None:
        if keys:
            self.keys.update(keys)
            self._by_slot.setdefault(slot, []).extend(keys)
            self._changed.add(slot)

    def note_once(self, event_text: str, slot: int) -> bool:
        """Remember an event, and tell whether it is news."""
        key = event_text.ljust(_OTHER_KEY_CHARACTERS)
        if is_news := key not in self.keys:
            self.add([key], slot)
        return is_news

    def note_cancellation(self, job_id: str, slot: int) -> None:
        """Remember that a job which has not come yet is withdrawn."""
        self.note_once(_CANCELLED + job_id, slot)

    def was_cancelled(self, job_id: str) -> bool:
        return _CANCELLED + job_id in self.keys

    def forget_old(self, slot: int) -> None:
        while self._by_slot and (oldest := next(iter(self._by_slot))) < slot - self._window_slots:
            self.keys.difference_update(self._by_slot.pop(oldest))
            self._changed.add(oldest)

    def entries(self, *, changed_only: bool) -> Entries:
        slots = self._changed if changed_only else self._by_slot
        return {f"seen/{slot}": self._by_slot.get(slot) for slot in slots}

    def forget_changes(self) -> None:
        self._changed.clear()
