"""Runs the active policy, and keeps its failures away from the books."""

import json
import re
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw

from brokerd.config import Config
from brokerd.config.plugins import make_policy
from brokerd.engine.core import Choice, Core
from brokerd.engine.deciding import rules
from brokerd.engine.deciding.rules import Agenda, IllegalActionError
from brokerd.engine.jobs.book import JobBook
from brokerd.engine.journal import Journal
from brokerd.engine.stored import Entries, Stored
from policies import Action, Policy, View
from policies.fallback import start_plainly
from streams.records import Fallback

_NO_STATE = b"{}"
_STRICT_JSON = json.JSONEncoder(allow_nan=False, check_circular=False)
# MessagePack's mark for a float, and then the first twelve bits of an infinity or a NaN.
_EXPONENT_OF_ONES = re.compile(rb"\xcb[\x7f\xff][\xf0-\xff]")


class Proposal(NamedTuple):
    policy: Policy[Any]
    actions: list[Action]
    state: bytes


class PolicyTimeoutError(Exception):
    """A supervisor gave up waiting for the policy."""


class _UnloadableStateError(Exception):
    """The policy's `load` raised, and would in every slot."""


Supervisor = Callable[[Callable[[], Proposal]], Proposal]
"""Runs a policy's turn, and may raise `PolicyTimeoutError` instead of waiting for it."""


def unsupervised(turn: Callable[[], Proposal]) -> Proposal:
    return turn()


class Driver:
    def __init__(self, config: Config, core: Core, journal: Journal, stored: Stored) -> None:
        self._market, self._core, self._journal = config.as_market, core, journal
        self._policy: Policy[Any] | None = None
        self._state = self._stored_state = bytes(stored.one("policy", Raw) or _NO_STATE)
        self._state_has_changed = False
        configured = Choice.of(config)
        # A control event outlasts restarts, until the config itself names something new.
        if msgspec.to_builtins(configured) != msgspec.to_builtins(core.configured):
            core.configured = configured
            self.switch(configured.policy, configured.parameters)
        journal.policy = core.active.policy

    def switch(self, name: str, parameters: Mapping[str, Any]) -> None:
        """Change the policy or its parameters; raise `InputError` if the new ones cannot work."""
        core = self._core
        make_policy(name, parameters, self._market)
        if name != core.active.policy:
            self._state = _NO_STATE
            core.last_number_shown = 0
            core.prices = []
        core.active = Choice(name, dict(parameters))
        self._journal.policy = name
        self._policy = None

    def plan(
        self, jobs: JobBook, view: View, supervisor: Supervisor
    ) -> tuple[Agenda, Exception | None]:
        """Get the policy's checked actions or, with the cause of its failure, the baseline's."""
        # A policy that fails may be left in any state, so the next slot revives it from its last.
        policy, self._policy = self._policy, None
        try:
            proposal = supervisor(lambda: self._take_turn(policy, view, len(jobs.open)))
            agenda = rules.check(jobs, view, proposal.actions, proposal.policy.reasons)
        except Exception as failure:
            if isinstance(failure, _UnloadableStateError):
                self._state = _NO_STATE
            actions = start_plainly(view, view.waiting.values(), "fallback")
            return rules.check(jobs, view, actions, ["fallback"]), failure
        self._policy, self._state = proposal.policy, proposal.state
        self._core.last_number_shown = jobs.last_number
        return agenda, None

    def entries(self, *, changed_only: bool) -> Entries:
        return {"policy": Raw(self._state)} if self._state_has_changed or not changed_only else {}

    def end_step(self) -> None:
        """Note whether the policy's state has changed, in this step or over a restart before it."""
        self._state_has_changed = self._state != self._stored_state
        self._stored_state = self._state

    def _take_turn(self, policy: Policy[Any] | None, view: View, open_jobs: int) -> Proposal:
        most = 8 * open_jobs + 100_000
        try:
            policy = policy or self._revived()
            actions = list(islice(policy.decide(view), most + 1))
        except SystemExit as exit_:
            raise RuntimeError("the policy tried to end the process") from exit_
        if len(actions) > most:
            raise IllegalActionError(f"more than {most} actions in one slot")
        return Proposal(policy, actions, _encoded(policy.save()))

    def _revived(self) -> Policy[Any]:
        active = self._core.active
        policy = make_policy(active.policy, active.parameters, self._market)
        if state := msgspec.json.decode(self._state):
            try:
                policy.load(state)
            except Exception as error:
                raise _UnloadableStateError(
                    f"its saved state cannot be loaded ({error!r}), so it starts afresh"
                ) from error
        return policy


def _encoded(state: dict[str, Any]) -> bytes:
    encoded = msgspec.json.encode(state)
    # JSON has no infinity and no NaN, and they would come back as null.
    if b"null" in encoded and _may_hold_such_numbers(state):
        try:
            _STRICT_JSON.encode(msgspec.to_builtins(state))
        except ValueError:
            raise ValueError(
                "`save` gave an infinite number or NaN, which cannot be stored"
            ) from None
    return encoded


def _may_hold_such_numbers(state: dict[str, Any]) -> bool:
    """Look for their bit pattern, which is twenty times quicker than the exact check."""
    try:
        return _EXPONENT_OF_ONES.search(msgspec.msgpack.encode(state)) is not None
    except OverflowError:
        return True


def fallback_cause(failure: Exception | None) -> Fallback | None:
    if failure is None:
        return None
    if isinstance(failure, PolicyTimeoutError):
        return "timeout"
    return "illegal" if isinstance(failure, IllegalActionError) else "error"
