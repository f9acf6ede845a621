"""Carry out a policy's checked actions in the slot that begins, as far as the limits allow."""

from collections.abc import Iterable
from typing import TypeVar

from brokerd.engine.books import Books
from brokerd.engine.deciding import rules
from brokerd.engine.deciding.rules import Agenda
from brokerd.engine.fleet.interface import Wishes
from brokerd.engine.jobs.effort import is_order
from brokerd.engine.journal import PRICE_DECIMALS, Journal
from policies import Drop, Job, Place, Post, Quote, Reject
from policies.fallback import book_on_sites, start_plainly
from streams.records import PostedPrice

T = TypeVar("T")


def execute(books: Books, agenda: Agenda) -> None:
    jobs, lifecycle, guard = books.jobs, books.lifecycle, books.guard
    # 1. Prices, and the jobs that are turned away.
    if agenda.posts:
        _publish_prices(books.journal, books.core.prices, agenda.posts.values())
    _publish_quotes(books, agenda.quotes)
    orders = _turn_away(books, agenda.refusals.values())
    # 2. Reservations, which add to the room for jobs.
    for name in books.market.instance_types:
        rent = agenda.rents.get((name, "reserved"))
        if rent and rent.count and (count := guard.affordable_reservations(rent)):
            books.reservations.buy(name, count, books.slot, rent.reason)
    # 3. The policy's promises and placements, and then the jobs that it must not neglect.
    places = _accept(books, agenda)
    if orders or books.slot in jobs.due:
        places |= _start_neglected(books, orders)
    for job in guard.unassured(jobs.starts.get(books.slot, ())):
        excused = books.fleet.is_refused(job.instance_type)
        lifecycle.send_back(job, _obstacle(books, job), books.slot, excused=excused)
    books.core.held_back = guard.count_held_back()
    # 4. The VMs, and the jobs that start on them or have run out of time.
    books.fleet.provide(Wishes(agenda.rents, places, agenda.moves), guard)
    for job in jobs.due_now():
        reason = _obstacle(
            books, job, "no_capacity" if job.admitted or is_order(job) else "expired"
        )
        lifecycle.miss_last_slot(job, reason, excused=books.fleet.is_refused(job.instance_type))
    lifecycle.start_booked(places)
    for job in jobs.in_order(guard.held_up() & jobs.waiting.keys()):
        lifecycle.notices.wait(job, _obstacle(books, job))


def _obstacle(books: Books, job: Job, otherwise: str = "no_capacity") -> str:
    return books.guard.shortfall_of(job) or otherwise


def _turn_away(books: Books, refusals: Iterable[Reject | Drop]) -> set[str]:
    """Refuse the jobs, but for the orders that a policy finds unprofitable; name those."""
    orders = set()
    for refusal in refusals:
        job = books.jobs.open[refusal.job_id]
        if isinstance(refusal, Reject) and refusal.for_price and is_order(job):
            orders.add(job.id)
        else:
            books.lifecycle.refuse(job, refusal.reason)
    return orders


def _start_neglected(books: Books, refused_orders: set[str]) -> dict[str, Place]:
    """Start the admitted jobs that are in their last slot, and then the orders."""
    jobs = books.jobs
    places = _start_plainly(books, [job for job in jobs.due_now() if job.admitted], "last_chance")
    due = {job.id for job in jobs.due_now() if is_order(job) and not job.admitted}
    orders = jobs.in_order((refused_orders | due) & jobs.waiting.keys())
    return places | _start_plainly(books, orders, "order")


def _start_plainly(books: Books, jobs: list[Job], reason: str) -> dict[str, Place]:
    if not jobs:
        return {}
    actions = start_plainly(books.view(), jobs, reason)
    return _accept(books, rules.check(books.jobs, books.view(), actions, [reason]))


def _accept(books: Books, agenda: Agenda) -> dict[str, Place]:
    """Admit and place the jobs that can be assured, and give their placements."""
    if not (agenda.admits or agenda.places):
        return {}
    jobs = books.jobs
    agenda.places, too_late = books.fleet.bookings(agenda.places, agenda.admits)
    misfits = _misfits(books, agenda, too_late)
    admits, places = _without(agenda.admits, misfits), _without(agenda.places, misfits)
    jobs.accept(admits, places)
    turned_down = [job for job in jobs.in_order(misfits) if not job.admitted]
    # An own site can carry a promise that rented VMs cannot.
    for place in _on_sites(books, [job for job in turned_down if job.id not in agenda.places]):
        job_id = place.job_id
        admits[job_id], places[job_id] = agenda.admits[job_id], place
        jobs.accept({job_id: admits[job_id]}, {job_id: place})
    for job in turned_down:
        if job.id in agenda.places:
            # So it arrives again, for a policy that looks only at arrivals.
            books.lifecycle.send_back(job, _obstacle(books, job), books.slot)
    books.lifecycle.notices.admit(admits.values())
    return places


def _misfits(books: Books, agenda: Agenda, barred: set[str]) -> set[str]:
    jobs, places = books.jobs, agenda.places
    while True:
        allowed = _without(places, barred)
        misfits = barred | books.guard.misfits(allowed, _without(agenda.admits, barred))
        if not any(jobs.open[job_id].booked for job_id in misfits):
            return misfits
        # A booking that cannot move may stay in the site room that another was to get.
        standing = _without(places, misfits)
        if rules.site_overload(jobs, books.market, standing, refused_ids=()) is None:
            return misfits
        barred = misfits | {i for i, p in standing.items() if any(s.site for s in p.stretches)}


def _without(by_job: dict[str, T], barred: set[str]) -> dict[str, T]:
    kept = by_job.copy()
    for job_id in barred:
        kept.pop(job_id, None)
    return kept


def _on_sites(books: Books, jobs: list[Job]) -> list[Place]:
    return list(book_on_sites(books.view(), jobs, "booked")) if jobs else []


def _publish_quotes(books: Books, quotes: Iterable[Quote]) -> None:
    """Write the quotes, but for those to orders, which pay the list price whatever is quoted."""
    for quote in quotes:
        job = books.jobs.open[quote.job_id]
        amount, accepted = round(float(quote.amount), PRICE_DECIMALS), bool(quote.accepted)
        if not is_order(job):
            books.lifecycle.notices.write(
                "quote", quote.reason, job, amount=amount, accepted=accepted
            )


def _publish_prices(journal: Journal, in_force: list[PostedPrice], posts: Iterable[Post]) -> None:
    """Write the prices that differ from those in force, and put them in force."""
    positions = {(old["instance_type"], old["site"]): index for index, old in enumerate(in_force)}
    for post in posts:
        price = round(float(post.price_per_hour), PRICE_DECIMALS)
        new = PostedPrice(instance_type=post.instance_type, site=post.site, price_per_hour=price)
        index = positions.get((post.instance_type, post.site), len(in_force))
        if in_force[index : index + 1] != [new]:
            in_force[index : index + 1] = [new]
            journal.write("price", post.reason, **{k: v for k, v in new.items() if v is not None})
