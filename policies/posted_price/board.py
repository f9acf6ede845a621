"""The room and the prices at every site in the slots ahead, as one decision books them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from policies.common.site_load import SiteLoad
from policies.jobs import Stretch
from policies.market import Floats, Ints, Market
from policies.posted_price.curve import PriceCurve
from policies.units import KW_PER_MW
from policies.view import View


class Footprint(NamedTuple):
    """What one VM of a type takes at each site of the market."""

    hosted: Ints
    """1 where it can run, else 0."""
    weights: Floats
    """How its price divides among the resources: by its share of each."""
    mwh_per_slot: Floats
    """A server's energy, times the VM's largest share of one."""


class Rates(NamedTuple):
    """The room for VMs of one type, and the price of one, by slot and site."""

    room: Ints
    surcharge: Floats
    """As a multiple of the list price."""
    electricity: Floats


def footprints(market: Market) -> dict[str, Footprint]:
    """Describe each instance type that some site can run."""
    servers = np.array(list(market.server_size.values()))
    server_mw = np.array([site.server_kw for site in market.sites.values()]) / KW_PER_MW
    found = {}
    for name, hosts in market.hosts.items():
        if hosts:
            shares = _share(market.vm_size[name], servers)
            found[name] = Footprint(
                np.array([site in hosts for site in market.sites], dtype=np.int64),
                _share(shares, shares.sum(axis=1, keepdims=True)),
                shares.max(axis=1) * server_mw * market.slot_hours,
            )
    return found


class PriceBoard:
    """Prices the sites' load by slot, site and resource. It reads no job from the view."""

    def __init__(self, view: View, curve: PriceCurve, types: dict[str, Footprint]) -> None:
        self.market, self.slot, self.curve = view.market, view.slot, curve
        self._load, self._power_forecast = SiteLoad(view), view.power_forecast
        self.sites, self.columns = tuple(self.market.sites), self._load.columns
        self._types = types
        self._capacity = np.array(list(self.market.capacity.values()))
        self._per_capacity = _share(np.ones_like(self._capacity), self._capacity)
        self._surcharge = np.empty((0, *self._capacity.shape))
        self._power = np.empty((0, len(self.sites)))

    def rates(self, instance_type: str, first: int, end: int) -> Rates:
        """Describe the slots from `first` to `end`, both counted from now."""
        surcharge, electricity = self.prices(instance_type, first, end)
        room = self.market.vms_within(self._capacity - self._load.ahead(end)[first:], instance_type)
        return Rates(room * self._types[instance_type].hosted, surcharge, electricity)

    def prices(self, instance_type: str, first: int, end: int) -> tuple[Floats, Floats]:
        """Give only the surcharge and the electricity of `rates`."""
        self._price_ahead(end)
        footprint = self._types[instance_type]
        surcharge = (self._surcharge[first:end] * footprint.weights).sum(axis=2)
        return surcharge, self._power[first:end] * footprint.mwh_per_slot

    def take(self, instance_type: str, stretches: Sequence[Stretch]) -> None:
        """Book stretches at own sites, which raises the prices in their slots."""
        self._load.add(instance_type, stretches)
        for stretch in stretches:
            if stretch.site is None:
                continue
            first, end = stretch.start - self.slot, stretch.end - self.slot
            self._price_ahead(end)
            column = self.columns[stretch.site]
            utilisation = self._load.ahead(end)[first:, column] * self._per_capacity[column]
            if utilisation.max() > self.curve.knee:
                self._surcharge[first:end, column] = self.curve.surcharge(utilisation)

    def _price_ahead(self, slots: int) -> None:
        """Extend the surcharges and the power prices to cover this many slots."""
        known = len(self._power)
        if slots <= known:
            return
        slots = max(slots, 2 * known)
        power = np.stack([self._power_forecast(site, slots)[known:] for site in self.sites], axis=1)
        surcharge = self.curve.surcharge(self._load.ahead(slots)[known:] * self._per_capacity)
        self._surcharge = np.concatenate([self._surcharge, surcharge])
        self._power = np.concatenate([self._power, power])


def _share(part: Floats, whole: Floats) -> Floats:
    """Divide, with 0 for a resource that a site lacks."""
    return np.asarray(part / np.where(whole > 0, whole, np.inf))
