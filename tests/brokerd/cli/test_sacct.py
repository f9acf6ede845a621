"""The ways in which `sacct` prints the same two jobs."""

import json

import pytest

from tests.brokerd.cli.reading import picked

JOB = {
    "JobID": "7",
    "Account": "lab",
    "Submit": "2025-03-03T08:00:00",
    "Elapsed": "10-00:00:00",
    "NCPUS": "4",
    "State": "CANCELLED by 5",
    "AllocTRES": "cpu=4,gres/gpu=2,mem=8G,node=1",
    "ReqTRES": "cpu=1,mem=1G",
    "MaxRSS": "",
}
NEXT = JOB | {"JobID": "8_1", "Submit": "2025-03-03T09:00:00", "AllocTRES": "cpu=4,mem=9G,node=1"}
JOBS = [
    ("slurm/7@1740988800", "lab", "10d", "graphic", 2),
    ("slurm/8_1@1740992400", "lab", "10d", "roomy", None),
]
NEEDED = "JobID,Account,Submit,Elapsed,NCPUS,AllocTRES,State"
TEXTS = ["a|b", "||", "x\ny", "a|b|c|d|e|f|g|h\n\nq|z", 'say "hi" | wc\n', "\nCOMPLETED", "a,b"]


def parsable(fields, text="x", delimiter="|", end=""):
    names = fields.split(",")
    rows = [names, *([job.get(name, text) for name in names] for job in (JOB, NEXT))]
    return "".join(delimiter.join(row) + end + "\n" for row in rows)


def fixed(widths, *jobs):
    def cell(name, text):
        width = widths[name]
        if len(text.encode()) > width and name != "Elapsed":
            text = text.encode()[: width - 1].decode() + "+"
        return " " * (width - len(text.encode())) + text + " "

    rows = [{name: name for name in widths}, {n: "-" * width for n, width in widths.items()}, *jobs]
    return "".join("".join(cell(n, row.get(n, "")) for n in widths) + "\n" for row in rows)


@pytest.fixture
def jobs(convert):
    def jobs(text, *flags):
        events, err = convert(text, "-c", "c.toml", *flags)
        return picked(events, "id", "customer", "duration", "instance_type", "count") or err

    return jobs


@pytest.mark.parametrize(
    "fields",
    [
        "JobID,JobName,Account,Submit,Elapsed,NCPUS,AllocTRES,State",
        "JobID,Account,Submit,Elapsed,NCPUS,AllocTRES,State,SubmitLine",
        "JobID,JobName,Comment,Submit,Elapsed,NCPUS,Constraints,Account,State,AllocTRES,MaxRSS",
        "JobName,JobID,Account,Submit,Elapsed,NCPUS,AllocTRES",
    ],
)
@pytest.mark.parametrize(("delimiter", "end"), [("|", ""), ("|", "|"), ("^|^", "")])
def test_free_text_may_hold_delimiters_and_line_breaks(jobs, fields, delimiter, end):
    for text in TEXTS:
        assert jobs(parsable(fields, text, delimiter, end)) == JOBS, text


@pytest.mark.parametrize("delimiter", ["|", "^|^", "<|>", "||", "#", "@@", "__", ";", ",", "\x1f"])
def test_any_delimiter_is_found(jobs, delimiter):
    assert jobs(parsable(f"{NEEDED},JobName", "a|b", delimiter)) == JOBS


def test_lists_of_resources_are_parted_where_commas_delimit(jobs):
    assert jobs(parsable("JobID,Account,Submit,Elapsed,AllocTRES,ReqTRES", "", ",")) == JOBS


@pytest.mark.parametrize(("delimiter", "end"), [("|", ""), ("|", "|"), ("^|^", ""), ("☃", "☃")])
@pytest.mark.parametrize("text", ["x", "a|b", "a\nb"])
def test_without_a_header_free_text_may_be_anywhere(jobs, delimiter, end, text):
    fields = "JobID,NCPUS,JobName,Account,Submit,Elapsed,AllocTRES"
    rows = parsable(fields, text, delimiter, end).partition("\n")[2]
    assert jobs(rows, "--fields", fields) == JOBS


def test_a_first_line_that_only_looks_whole_goes_on(jobs):
    assert jobs(parsable(f"{NEEDED},SubmitLine,Layout", "cat f | wc\necho done")) == JOBS


def test_a_broken_first_job_is_no_title(jobs):
    fields = "Submit,JobName,JobID,Elapsed,NCPUS"
    rows = parsable(fields).partition("\n")[2].replace("|x|", "|a\nb|", 1)
    assert "line 1: the first job does not fit" in jobs(rows, "--fields", fields)


def test_a_broken_row_is_not_taken_for_more_of_the_last_text_above_it(jobs):
    fields = "Account,AdminComment,AllocTRES,Elapsed,JobID,JobName,NCPUS,Submit,WorkDir"
    assert jobs(parsable(fields, "a\nb").replace("lab|a\nb", "lab|")) == JOBS


def test_a_value_between_two_free_texts_is_not_guessed_and_the_advice_works(jobs):
    err = jobs(parsable("JobID,Submit,Elapsed,NCPUS,JobName,Account,Comment", "a|b"))
    assert "line 2: the row has too many '|'" in err
    assert "within JobName, Comment" in err
    assert jobs(parsable(err.partition("--format ")[2].strip("`\n"))) == JOBS


@pytest.mark.parametrize("fields", [f"{NEEDED},JobName", "JobID,JobName,Submit,Elapsed,NCPUS"])
def test_a_file_that_stops_within_a_row_is_no_line_break(jobs, fields):
    text = parsable(fields)
    assert "line 3: the row ends after" in jobs(text[: text.index("T09")])


WIDTHS = {"JobID": 12, "JobName": 8, "Account": 8, "Submit": 19, "Elapsed": 10, "MaxRSS": 8}
WIDTHS |= {"NCPUS": 6, "State": 10, "AllocTRES": 40}


def test_fixed_widths_hold_blanks_empty_cells_and_a_duration_that_is_too_wide(jobs):
    step = {"JobID": "7.batch", "Submit": JOB["Submit"]}
    assert jobs(fixed(WIDTHS, JOB | {"JobName": "é b"}, step, NEXT)) == JOBS


def test_what_was_cut_short_is_refused_only_where_it_counts(convert, jobs):
    text = fixed(WIDTHS | {"AllocTRES": 10}, JOB | {"Account": "laboratory"})
    assert "'cpu=4,gre+' in column 'AllocTRES' was cut short" in jobs(text)
    events, err = convert(text)
    assert picked(events, "count", "customer") == [(4, None)]
    assert "customers' names that sacct cut short: 1" in err


def test_a_cut_id_is_a_step_only_if_the_row_shows_it(jobs):
    task = JOB | {"JobID": "20001000_100"}
    for sign in {"JobName": "batch"}, {"Submit": "2025-03-03T08:00:09"}:
        assert len(jobs(fixed(WIDTHS, task, JOB | {"JobID": "20001000_100.0"} | sign))) == 1
    sibling = JOB | {"JobID": "20001000_1000", "JobIDRaw": "20001001"}
    assert "'20001000_10+' in column 'JobID' was cut" in jobs(fixed(WIDTHS, task, sibling))
    found = jobs(fixed(WIDTHS | {"JobIDRaw": 12}, task, sibling))
    assert [job[0] for job in found] == [
        "slurm/20001000_100@1740988800",
        "slurm/20001001@1740988800",
    ]


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (parsable("ReqCPUS,Submit,State"), [], "JobID and Elapsed are missing"),
        (parsable("JobID,Submit,Elapsed"), [], "NCPUS is missing"),
        (fixed({"JobID": 9, "NCPUS": 9, "State": 9}, JOB), [], "Submit and Elapsed are missing"),
        ("7|2025-03-03T08:00:00|FAILED", ["--fields=JobID,Submit,State"], "missing from --fields"),
        ('{"jobs": [{"job_id": 1, "submit_time": 5}]}', [], "job 1: it has no `time.submission`"),
    ],
)
def test_what_is_missing_is_named(jobs, text, flags, cause):
    assert cause in jobs(text, *flags)


def test_another_column_may_name_the_customer(jobs):
    found = jobs(parsable(f"{NEEDED},User", "ann"), "--column", "customer=User")
    assert [job[1] for job in found] == ["ann", "ann"]


@pytest.mark.parametrize("is_new", [False, True])
@pytest.mark.parametrize("indent", [None, 2])
def test_json_of_old_and_new_versions_gives_the_jobs_of_the_table(convert, jobs, is_new, indent):
    def number(value):
        return (
            {"set": value is not None, "infinite": False, "number": value or 0} if is_new else value
        )

    def job(job_id, submitted, resources, state="COMPLETED", array=(0, None), limit=None):
        times = {"submission": submitted, "start": submitted, "end": submitted + 864_000}
        return {
            "account": "lab",
            "array": {"job_id": array[0], "task_id": number(array[1])},
            "het": {"job_id": 0, "job_offset": number(None)},
            "time": times | {"elapsed": 864_000, "limit": number(limit)},
            "job_id": job_id,
            "state": {"current": [state] if is_new else state},
            "steps": [{"step": {"name": "x" * 5000}}] * 20,
            "tres": {"allocated": [{"type": t, "name": n, "count": c} for t, n, c in resources]},
        }

    cpus = ("cpu", "" if is_new else None, 4)
    listed = [
        job(7, 1740988800, [cpus, ("energy", "", -2), ("gres", "gpu", 2)], limit=20160),
        job(9, 1740992400, [cpus, ("mem", "", 9216), ("node", "", 1)], array=(8, 1)),
        job(10, 1740992400, [cpus], state="RUNNING"),
    ]
    parts = [("meta", {"plugin": {"type": "openapi/dbv0.0.37"}}), ("errors", []), ("jobs", listed)]
    text = json.dumps(dict(parts[::-1] if is_new else parts), indent=indent)
    assert jobs(text) == JOBS
    assert picked(convert(text, "-c", "m.toml")[0], "duration") == [("14d",), ("10d",)]
