"""Check a policy's actions as a whole, before any of them takes effect."""

from collections.abc import Collection, Iterable, Mapping

from msgspec import Struct

from brokerd.engine.deciding.placement_rules import move_flaw, placement_flaw, source_flaw
from brokerd.engine.jobs.book import JobBook
from brokerd.engine.jobs.occupancy import Occupancy
from policies import (
    Action,
    Admit,
    Drop,
    Gauge,
    Job,
    Market,
    Move,
    Place,
    Post,
    Quote,
    Reject,
    Rent,
    View,
)
from streams.errors import quoted

_MAX_AMOUNT = 1e24
_MAX_VMS = 10**9
_MAX_GAUGES_PER_TYPE = 16
# The commonest come first, as each miss costs time.
_WITH_A_REASON = Admit, Place, Rent, Post, Move, Reject, Drop, Quote
_PLAIN_TYPES = frozenset({str, type(None)})
_NOT_PLAIN = "a name or reason is not a plain str"


class IllegalActionError(Exception):
    """An action breaks capacity, a limit, a bid or a job's terms."""


class Agenda(Struct):
    """A slot's actions, which have passed the checks, by kind."""

    admits: dict[str, Admit] = {}
    places: dict[str, Place] = {}
    moves: dict[str, Move] = {}
    refusals: dict[str, Reject | Drop] = {}
    rents: dict[tuple[str, str], Rent] = {}
    posts: dict[tuple[str, str | None], Post] = {}
    quotes: list[Quote] = []
    gauges: dict[tuple[str, str | None], Gauge] = {}


def check(jobs: JobBook, view: View, actions: Iterable[Action], reasons: Collection[str]) -> Agenda:
    agenda = Agenda()
    for action in actions:
        if flaw := _file(jobs, view.market, agenda, action, reasons):
            raise IllegalActionError(f"{flaw}: {repr(action)[:300]}")
    if flaw := _conflict(jobs, agenda) or _overload(jobs, view, agenda):
        raise IllegalActionError(flaw)
    return agenda


def _file(
    jobs: JobBook, market: Market, agenda: Agenda, action: object, reasons: Collection[str]
) -> str | None:
    """Add one action to the agenda, and say what is wrong with it, if anything."""
    if isinstance(action, Gauge):
        agenda.gauges[action.name, action.instance_type] = action
        return _gauge_flaw(market, action, len(agenda.gauges))
    if not isinstance(action, _WITH_A_REASON):
        return "not an action"
    if type(action.reason) is not str:
        return _NOT_PLAIN
    if action.reason not in reasons:
        return "the reason is not among the policy's `reasons`"
    if isinstance(action, (Rent, Post)):
        if action.instance_type not in market.instance_types:
            return "no such instance type"
        if isinstance(action, Rent):
            return _file_rent(agenda, action)
        return _file_post(market, agenda, action)
    job = jobs.open.get(action.job_id)
    if job is None:
        return "no such open job"
    if isinstance(action, Admit):
        if job.admitted or job.id in agenda.admits:
            return "the job is already admitted"
        agenda.admits[job.id] = action
        return _charge_flaw(market, jobs.slot, job, action.charge)
    if isinstance(action, Place):
        agenda.places[job.id] = action
        flaw = placement_flaw(market, jobs.slot, job, action.stretches)
        return flaw if flaw or action.source is None else source_flaw(action.source)
    if isinstance(action, Move):
        agenda.moves[job.id] = action
        return move_flaw(job, action.zone)
    if isinstance(action, Quote):
        agenda.quotes.append(action)
        if not _is_plain(action.job_id):
            return _NOT_PLAIN
        return None if _is_amount(action.amount) else "the amount is not a finite number"
    agenda.refusals[job.id] = action
    if job.admitted != isinstance(action, Drop):
        return "an admitted job can only be dropped, and any other only rejected"
    return None


def _file_rent(agenda: Agenda, rent: Rent) -> str | None:
    if rent.option not in ("reserved", "on_demand", "spot"):
        return "no such option"
    if type(rent.count) is not int or not 0 <= rent.count <= _MAX_VMS:
        return f"the count is not an int from 0 to {_MAX_VMS}"
    if earlier := agenda.rents.get((rent.instance_type, rent.option)):
        rent = Rent(rent.instance_type, rent.option, earlier.count + rent.count, earlier.reason)
    agenda.rents[rent.instance_type, rent.option] = rent
    return None


def _file_post(market: Market, agenda: Agenda, post: Post) -> str | None:
    agenda.posts[post.instance_type, post.site] = post
    if not _is_plain(post.instance_type, post.site):
        return _NOT_PLAIN
    if post.site is not None and post.site not in market.sites:
        return "no such site"
    return None if _is_amount(post.price_per_hour) else "the price is not a finite number"


def _gauge_flaw(market: Market, gauge: Gauge, gauges: int) -> str | None:
    name, instance_type, types = gauge.name, gauge.instance_type, market.instance_types
    if type(name) is not str or type(instance_type) not in _PLAIN_TYPES:
        return _NOT_PLAIN
    if not (name.isidentifier() and len(name) <= 64):
        return "the name is not a short identifier"
    if instance_type is not None and instance_type not in types:
        return "no such instance type"
    if gauges > _MAX_GAUGES_PER_TYPE * len(types):
        return "too many gauges"
    return None if _is_amount(gauge.value) else "the value is not a finite number"


def _is_plain(*names: str | None) -> bool:
    """Tell whether names can be written as JSON, which NumPy's strings cannot."""
    return _PLAIN_TYPES.issuperset(map(type, names))


def _is_amount(value: object) -> bool:
    return isinstance(value, (float, int)) and abs(value) <= _MAX_AMOUNT


def _charge_flaw(market: Market, slot: int, job: Job, charge: float | None) -> str | None:
    if charge is None:
        return None
    if not isinstance(charge, (float, int)) or not charge >= 0:
        return "the charge is not a number of at least 0"
    bid = job.bid.base
    if job.bid.kind != "flat":
        bid = job.bid_for(job.soonest_end(slot), market.slot_s)
    return "the charge exceeds the bid" if charge > bid * (1 + 1e-9) else None


def _conflict(jobs: JobBook, agenda: Agenda) -> str | None:
    for job_id in agenda.refusals:
        if job_id in agenda.admits or job_id in agenda.places or job_id in agenda.moves:
            return f"job {quoted(job_id)} is both refused and accepted"
    for job_id in agenda.places:
        if job_id not in agenda.admits and not jobs.open[job_id].admitted:
            return f"job {quoted(job_id)} is placed but not admitted"
    return None


def site_overload(
    jobs: JobBook, market: Market, places: Mapping[str, Place], refused_ids: Iterable[str]
) -> str | None:
    return _site_flaw(jobs, market, _added_load(jobs, places, refused_ids))


def _overload(jobs: JobBook, view: View, agenda: Agenda) -> str | None:
    if flaw := _rent_flaw(view, agenda.rents.values()):
        return flaw
    if not agenda.places:
        return None
    extra = _added_load(jobs, agenda.places, agenda.refusals)
    return _site_flaw(jobs, view.market, extra) or _rented_load_flaw(view, agenda, extra)


def _added_load(
    jobs: JobBook, places: Mapping[str, Place], refused_ids: Iterable[str]
) -> Occupancy:
    extra = Occupancy(jobs.slot)
    for job_id, place in places.items():
        job = jobs.open[job_id]
        extra.add(job.instance_type, place.stretches)
        if job.booked:
            extra.add(job.instance_type, job.booked, -1)
    for job in map(jobs.open.__getitem__, refused_ids):
        extra.add(job.instance_type, job.running + job.booked, -1)
    return extra


def _site_flaw(jobs: JobBook, market: Market, extra: Occupancy) -> str | None:
    for site in extra.sites():
        if (slot := jobs.occupancy.first_overload(market, site, extra)) is not None:
            return f"site {quoted(site)} would be overloaded {slot - jobs.slot} slots from now"
    return None


def _rent_flaw(view: View, rents: Iterable[Rent]) -> str | None:
    for rent in rents:
        name, option, count = rent.instance_type, rent.option, rent.count
        if count > (room := getattr(view.fleet(name), f"{option}_room")):
            return f"{count} {option} VMs of {quoted(name)} exceed the {room} on offer"
    return None


def _rented_load_flaw(view: View, agenda: Agenda, extra: Occupancy) -> str | None:
    for name in view.market.instance_types:
        more_vms, reserving = extra.rented_now(name), agenda.rents.get((name, "reserved"))
        if more_vms > 0 and more_vms > view.fleet(name).room + (
            reserving.count if reserving else 0
        ):
            return f"the jobs need more VMs of {quoted(name)} than the limits allow"
    return None
