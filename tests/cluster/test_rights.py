"""Each command under Apache Kafka's SCRAM and authorizer, with the ACLs in the manual's table."""

import re
from pathlib import Path

import pytest
from aiokafka.protocol.admin import CreateAclsRequest, DeleteAclsRequest, DescribeAclsRequest

from brokerd.daemon.topics.rights import rights_by_command
from deploy.kafka.node import HOST, free_port
from streams.events import encode
from streams.log.interface import Right
from tests.support.administration import Administrator
from tests.support.broker import ApacheBroker
from tests.support.builders import hours_at, job
from tests.support.processes import JSON_LOG, VM_TABLE, Deployment, wait_for

PAGE = Path(__file__).parents[2] / "docs/operate/security.md"
USER, PASSWORD, MECHANISM = "trader", "open-sesame", "SCRAM-SHA-512"
COMMANDS = [
    "run",
    "run --dry-run",
    "replay",
    "control",
    "submit",
    "status",
    "job",
    "verify",
    "record",
]

# Kafka's numbers for the parts of an ACL.
RESOURCES = {"topic": 2, "group": 3, "transactional id": 5}
OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "Describe": 8, "DescribeConfigs": 10}
ANY, LITERAL, ALLOW = 1, 3, 3


def documented(command, config):
    """Give the rights in each of the table's rows for a command, one list for each operation."""
    topics, market = config.topics, config.market
    shadows = [f"{topics.state}.{policy}" for policy in config.shadow]
    names = {key: [name] for key, name in topics} | {
        "inputs": topics.inputs,
        "outputs": topics.outputs,
        "<state>.<policy>": shadows,
        "brokerd.<market>": [f"brokerd.{market}"],
        "brokerd.<market>/<policy>": [f"brokerd.{market}/{policy}" for policy in config.shadow],
        "brokerd.control.<market>": [f"brokerd.control.{market}"],
        "brokerd.submit.<market>": [f"brokerd.submit.{market}"],
        "brokerd.replay.<jobs>": [f"brokerd.replay.{topics.jobs}"],
        "kafka.group": [config.kafka.group],
    }
    rows, current = [], None
    for first, operation, resource, listed in re.findall(
        r"^\|(.*?)\| (\w+) \| (topic|group|transactional id)s? (.*) \|$", PAGE.read_text(), re.M
    ):
        current = first.strip(" `") or current
        for key in re.findall("`(.*?)`", listed) if current == command else ():
            rows.append([Right(operation, resource, name) for name in names[key]])
    assert rows
    return rows


class Secured:
    """A market of its own, as an administrator and as a user who has only what was granted."""

    def __init__(self, broker, name, directory):
        (path := directory / "brokerd.toml").write_text(f'shadow = ["spot-first"]\n{VM_TABLE}')
        self.trace = directory / "jobs.jsonl"
        self.trace.write_bytes(encode(job()))
        group = {"BROKERD_KAFKA__GROUP": f"{name}.daemons"}
        sasl = f'{{mechanism = "{MECHANISM}", username = "{USER}", password = "{PASSWORD}"}}'
        self.root = Deployment(path, broker.address, name, directory, **group)
        self.user = Deployment(
            path, broker.scram_address, name, directory, BROKERD_KAFKA__SASL=sasl, **group
        )
        self.config = self.user.config
        self._admin = Administrator(broker.address)
        self._replayed_after = None
        self._output = directory / "recorded.jsonl"

    def attempt(self, command, status):
        extras = {"replay": [self.trace], "control": ["--pause"], "record": [self._output]}
        extras["job"] = [job().id]
        extras["submit"] = ["--instance-type", "vm", "--duration", "1h", "--timeout", "0s"]
        if command.startswith("run"):
            self._leave_work()
            extras[command] = ["--clock", "events"]
        return self.user.command(*command.split(), *extras.get(command, []), status=status).stderr

    def _leave_work(self):
        """See that a replay is waiting for the daemon."""
        progress = self.root.progress()
        if progress.finished and progress != self._replayed_after:
            hours = hours_at(progress.ledger["time"]) + 2
            self.trace.write_bytes(encode(job(f"at-{hours}", time=hours)))
            self.root.command("replay", self.trace)
            self._replayed_after = progress

    def grant_only(self, rights):
        everything = ANY, None, ANY, None, None, ANY, ANY

        def count():
            answer = self._ask(DescribeAclsRequest(*everything))
            return sum(len(resource[-1]) for resource in answer.resources)

        self._ask(DeleteAclsRequest(*everything))
        wait_for(lambda: count() == 0)
        for operation, resource, name in set(rights):
            entry = f"User:{USER}", "*", OPERATIONS[operation], ALLOW
            self._ask(CreateAclsRequest(RESOURCES[resource], name, LITERAL, *entry))
        wait_for(lambda: count() == len(set(rights)))

    def _ask(self, request):
        return self._admin.do(lambda admin: admin._send_request(request))


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    credential = f"{MECHANISM}=[name={USER},password={PASSWORD}]"
    broker = ApacheBroker(tmp_path_factory.mktemp("secured"), ["--add-scram", credential])
    broker.scram_address = f"{HOST}:{free_port()}"
    for key in ("listeners", "advertised.listeners"):
        broker.settings[key] += f",USERS://{broker.scram_address}"
    broker.settings["listener.security.protocol.map"] += ",USERS:SASL_PLAINTEXT"
    broker.settings |= {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "sasl.enabled.mechanisms": MECHANISM,
        f"listener.name.users.{MECHANISM.lower()}.sasl.jaas.config": (
            "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        ),
    }
    with broker:
        yield broker


@pytest.fixture
def secured(broker, unique_name, tmp_path):
    return Secured(broker, unique_name, tmp_path)


def flat(rows):
    return [right for row in rows for right in row]


@pytest.mark.parametrize("command", COMMANDS)
def test_check_tests_the_rights_that_the_manual_lists(command, tmp_path):
    (path := tmp_path / "brokerd.toml").write_text(f'shadow = ["spot-first"]\n{VM_TABLE}')
    config = Deployment(path, "127.0.0.1:1", "main", tmp_path, BROKERD_KAFKA__GROUP="all").config
    assert list(rights_by_command(config)) == COMMANDS
    assert set(rights_by_command(config)[command]) == set(flat(documented(command, config)))


@pytest.mark.apache
@pytest.mark.xdist_group("rights")
class TestOnApacheKafka:
    @pytest.mark.parametrize("command", COMMANDS)
    def test_a_command_needs_every_listed_right_names_a_missing_one_and_needs_no_other(
        self, secured, command
    ):
        rows = documented(command, secured.config)
        secured.root.command("replay", secured.trace)
        secured.root.command("run", "--clock", "events")
        for missing, *_ in rows:
            secured.grant_only(set(flat(rows)) - {missing})
            # A shadow's troubles stop neither the market nor a report on it.
            said = secured.attempt(command, status=0 if "spot-first" in missing.name else 2)
            named = {missing.operation, "Describe"}
            assert any(str(missing._replace(operation=each)) in said for each in named), said
        secured.grant_only(flat(rows))
        # No daemon is running to answer a job.
        status = 3 if command == "submit" else 0
        assert "does not allow" not in secured.attempt(command, status)

    def test_creating_topics_takes_create_and_checking_them_describe_configs(self, secured):
        topics = [name for _, name in secured.config.topics]
        replaying = flat(documented("replay", secured.config))
        secured.grant_only(replaying)
        said = secured.user.command("replay", secured.trace, status=2).stderr
        assert any(f"Create on topic {name!r}" in said for name in topics)
        secured.grant_only(replaying + [Right("Create", "topic", name) for name in topics])
        secured.user.command("replay", secured.trace)

        shadow = Right("Create", "topic", f"{secured.config.topics.state}.spot-first")
        running = [*flat(documented("run", secured.config)), shadow]
        secured.grant_only(running)
        assert "DescribeConfigs" in secured.user.command("check", "--kafka").stderr
        secured.grant_only(running + [Right("DescribeConfigs", "topic", name) for name in topics])
        said = secured.user.command("check", "--kafka").stderr
        assert [line for line in said.splitlines() if "nothing caps" not in line] == []

    def test_check_names_exactly_the_missing_rights_and_disturbs_no_daemon(self, secured):
        rows = documented("run", secured.config)
        missing = {row[-1] for row in rows[::2]} | {row[0] for row in rows if row[0][1] != "topic"}
        with secured.root.daemon(*JSON_LOG) as daemon:
            daemon.wait_for_steps(1)
            wait_for(lambda: "no step yet" not in secured.root.command("status").stdout)
            secured.grant_only(set(flat(rows)) - missing)
            said = secured.user.command("check", "--kafka", status=2).stderr
            assert set(re.findall("`run` needs (.*)", said)) == set(map(str, missing))

            secured.grant_only(flat(rows))
            found = secured.user.command("check", "--kafka").stdout
            assert "This user may: run, run --dry-run, status\n" in found
            assert "it accepts this config" in found
            secured.root.command("control", "--pause")
            assert daemon.metrics()["brokerd_recoveries_total", secured.config.market] == 0
