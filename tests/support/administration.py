"""What a cluster's administrator does, through aiokafka's admin client and not through brokerd."""

import asyncio

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from tests.support.processes import wait_for


class Administrator:
    def __init__(self, address):
        self._address = address

    def do(self, work):
        async def connected():
            admin = AIOKafkaAdminClient(bootstrap_servers=self._address)
            await admin.start()
            try:
                return await work(admin)
            finally:
                await admin.close()

        return asyncio.run(connected())

    def create(self, name, settings=None, *, copies=1, brokers=None):
        """Create a topic of one partition. Of `brokers`, the first leads it."""
        shape = (-1, -1, {0: list(brokers)}) if brokers else (1, copies)
        topic = NewTopic(name, *shape, topic_configs=settings or {})
        answer = self.do(lambda admin: admin.create_topics([topic]))
        assert [code for _, code, *_ in answer.topic_errors] == [0], answer
        wait_for(lambda: name in self.do(lambda admin: admin.list_topics()))

    def settings(self, name):
        resource = ConfigResource(ConfigResourceType.TOPIC, name)
        [answer] = self.do(lambda admin: admin.describe_configs([resource]))
        return {row[0]: row[1] for row in answer.resources[0][-1]}

    def replace_settings(self, name, settings):
        resource = ConfigResource(ConfigResourceType.TOPIC, name, settings)
        self.do(lambda admin: admin.alter_configs([resource]))
        wait_for(lambda: settings.items() <= self.settings(name).items())

    def partitions(self, *names):
        """Describe every partition of these topics, or else of all."""

        def described():
            topics = self.do(lambda admin: admin.describe_topics(list(names) or None))
            return [partition for topic in topics for partition in topic["partitions"]]

        # Any node may answer, and some hear of a new topic later than others.
        return wait_for(described) if names else described()
