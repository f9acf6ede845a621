"""Every slot's ledger record as a row of CSV."""

import codecs
import csv
from statistics import fmean
from typing import BinaryIO

from brokerd.backtest.vm_time import VmTime
from brokerd.config import Config
from streams.errors import printable
from streams.records import LedgerRecord, costs_by_kind

_QUEUE = ("waiting", "backlog_vm_hours")
_FLEET = ("reserved", "on_demand", "spot", "busy", "spot_price_per_hour")


class Spreadsheet:
    """Writes as it goes. Users' names stand only within headings, so none begins a formula."""

    def __init__(self, config: Config, file: BinaryIO, *, continues: bool = False) -> None:
        """One that `continues` another has no header."""
        self._market, self._file = config.as_market, file
        self._writer = csv.writer(codecs.getwriter("utf-8")(file), quoting=csv.QUOTE_NONNUMERIC)
        self._has_header = continues
        self._has_machines = config.fleet == "machines"

    def add(self, ledger: LedgerRecord) -> None:
        cells = self._cells(ledger)
        if not self._has_header:
            header = [printable(f"{what}[{name}]" if name else what) for what, name, _ in cells]
            if not all(map(str.isascii, header)):
                self._file.write(codecs.BOM_UTF8)  # Excel otherwise reads a legacy encoding.
            self._writer.writerow(header)
            self._has_header = True
        self._writer.writerow([value for _, _, value in cells])

    def _cells(self, ledger: LedgerRecord) -> list[tuple[str, str, object]]:
        """List each column's measure, the name that it is about, if any, and its value."""
        slot, policy = ledger["slot"], ledger["policy"]
        market = {
            "time": ledger["time"],
            "policy": policy if policy[0].isalnum() else f"'{policy}",
            "currency": ledger["currency"],
            "revenue": slot["revenue"],
            **{f"cost_{kind}": amount for kind, amount in costs_by_kind(slot).items()},
            "cost": slot["cost"]["total"],
            "profit": slot["profit"],
            "profit_so_far": ledger["total"]["profit"],
            **{f"{outcome}_so_far": count for outcome, count in ledger["jobs"].items()},
            "open_jobs": ledger["open_jobs"],
        }
        cells: list[tuple[str, str, object]] = [(what, "", value) for what, value in market.items()]
        posted: dict[str, list[float]] = {}
        for price in ledger["prices"]:
            posted.setdefault(price["instance_type"], []).append(price["price_per_hour"])
        for name, kind in self._market.instance_types.items():
            cells += [(what, name, ledger["queues"][name].get(what)) for what in _QUEUE]
            if kind.rentable:
                fleet = ledger["fleet"][name]
                cells += [(what, name, fleet.get(what)) for what in _FLEET]
                if self._has_machines:
                    cells.append(("booting", name, fleet["booting"]))
                    cells += [(f"{what}_so_far", name, fleet.get(what)) for what in VmTime._fields]
            mean = fmean(posted[name]) if name in posted else None
            cells.append(("posted_price_per_hour", name, mean))
        for name, site in self._market.sites.items():
            state = ledger["sites"][name]
            cells.append(("active_servers", name, state["active_servers"]))
            cells.append(("power_price_per_mwh", name, state["power_price_per_mwh"]))
            for resource in sorted(site.server):
                cells.append(
                    ("utilisation", f"{name}/{resource}", state["utilisation"].get(resource))
                )
        return cells
