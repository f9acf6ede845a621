"""Find the fields in the output of `sacct`, or say which are missing."""

import re
from collections.abc import Collection, Sequence
from typing import NoReturn

from streams.traces.options import ReadOptions
from streams.traces.tables import Columns, Header, Table, column_key

EXPORT = (
    "export it with `sacct --parsable2 --format JobID,Account,Submit,Elapsed,NCPUS,AllocTRES,State`"
)
_NAMES = {
    "id": "JobID | JobIDRaw",
    "raw_id": "JobIDRaw",
    "name": "JobName",
    "partition": "Partition",
    "cluster": "Cluster",
    "customer": "Account | User",
    "submit": "Submit | Eligible | Start",
    "start": "Start",
    "end": "End",
    "elapsed": "ElapsedRaw | Elapsed",
    "limit": "Timelimit",
    "limit_minutes": "TimelimitRaw",
    "state": "State",
    "cpus": "NCPUS | AllocCPUS | ReqCPUS",
    "nodes": "NNodes | AllocNodes | ReqNodes",
    "memory": "ReqMem",
    "resources": "AllocTRES | ReqTRES",
    "gres": "AllocGRES | ReqGRES",
}
FIELDS = Header(optional=list(_NAMES), **_NAMES)
_XDMOD = (
    "jobid,jobidraw,cluster,partition,qos,account,group,gid,user,uid,submit,eligible,start,end,"
    "elapsed,exitcode,state,nnodes,ncpus,reqcpus,reqmem,reqtres,alloctres,timelimit,nodelist,jobname"
)
_XDMOD_LAYOUTS = (_XDMOD.split(","), _XDMOD.replace("qos,", "").split(","))
JOB_ID = re.compile(r"[0-9]+([_+]\S*)?(\.[\w+]+)?")
TIME = re.compile(r"[0-9]{4}-[0-9-]{5}T[0-9:]{8}")
_ANY_TIME = re.compile(r"[0-9].{7,}|Unknown|None")
_EXIT_CODE = re.compile("[0-9]+:[0-9]+")
_STATE = re.compile("COMPLETED|FAILED|CANCELLED.*|TIMEOUT|RUNNING|PENDING|NODE_FAIL|OUT_OF_MEMORY")
FREE_TEXT = re.compile(
    "jobname|.*comment|constraints|submitline|workdir|std(in|out|err)|extra|container|wckey|licenses"
)
# Names that hardly any table but sacct's has.
_TELLING = re.compile(
    "jobidraw|elapsedraw|cputime(raw)?|n(cpus|nodes)|(alloc|req)(cpus|nodes|tres|mem)|maxrss|exitcode"
)


def header(cells: Sequence[str], options: ReadOptions) -> Columns | None:
    columns = FIELDS(cells, options)
    return columns if columns and not _missing(columns.indexes) else None


def headless(cells: Sequence[str], options: ReadOptions) -> Columns | None:
    if columns := _fitted(given_names(options), cells, options):
        return columns
    for names in _XDMOD_LAYOUTS:
        columns = _fitted(names, cells, options)
        if columns and _EXIT_CODE.fullmatch(cells[names.index("exitcode")]):
            return columns
    return None


def given_names(options: ReadOptions) -> tuple[str, ...]:
    return tuple(name.partition("%")[0] for name in options.sacct_fields)


def _fitted(names: Sequence[str], cells: Sequence[str], options: ReadOptions) -> Columns | None:
    if not (columns := header(names, options)):
        return None
    # Free text may hold delimiters and line breaks, so only what comes before it is in its place.
    free = [index for index, name in enumerate(names) if FREE_TEXT.fullmatch(column_key(name))]
    fixed = free[0] + 1 if free else len(names)
    if len(cells) < fixed or (not free and any(cells[fixed:])):
        return None
    fits = {}
    for field, pattern in ("id", JOB_ID), ("submit", _ANY_TIME):
        index = columns.indexes[field]
        places = cells[index : index + 1 if index < fixed else None]
        fits[field] = any(map(pattern.fullmatch, places))
    may_go_on = columns.indexes["id"] < fixed <= columns.indexes["submit"]
    is_fit = fits["id"] and (fits["submit"] or may_go_on)
    return Columns(columns.indexes, False, tuple(names)) if is_fit else None


def lacking(cells: Sequence[str], options: ReadOptions) -> Columns | None:
    """Match a header of sacct's names that lacks some of those needed."""
    columns = FIELDS(cells, options)
    if not columns or len(set(columns.indexes.values())) < 2:
        return None
    is_telling = any(_TELLING.fullmatch(column_key(cell)) for cell in cells)
    return columns if is_telling or "JobID" in cells else None


def unnamed(cells: Sequence[str], _: ReadOptions) -> Columns | None:
    patterns = JOB_ID, TIME, _STATE
    alike = all(any(map(pattern.fullmatch, cells)) for pattern in patterns)
    return Columns({}, from_header=False) if alike else None


def _missing(fields: Collection[str]) -> list[str]:
    have = {
        "JobID": "id" in fields,
        "Submit": "submit" in fields,
        "Elapsed": "elapsed" in fields or ("start" in fields and "end" in fields),
        "NCPUS": "cpus" in fields or "resources" in fields,
    }
    return [name for name, is_there in have.items() if not is_there]


def _lack(fields: Collection[str]) -> str:
    *others, last = _missing(fields)
    return f"{', '.join(others)} and {last} are missing" if others else f"{last} is missing"


def ask_for_columns(table: Table) -> NoReturn:
    cause = f"this looks like the output of sacct, but {_lack(table.columns)}"
    raise table.file.error(cause, EXPORT)


def ask_for_fields(table: Table) -> NoReturn:
    names = given_names(table.options)
    cause = "--fields does not fit its rows" if names else "it has no header"
    mend = "give --fields the list that `sacct --format` had, like JobID,Submit,Elapsed,NCPUS"
    if names and (columns := FIELDS(names, table.options)) and _missing(columns.indexes):
        cause, mend = f"{_lack(columns.indexes)} from --fields", EXPORT
    raise table.file.error(f"this looks like the output of sacct, but {cause}", mend)
