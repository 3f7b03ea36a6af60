"""A Kafka client, as a program so that it can run in a network namespace.

`BROKER TOPIC PARTITION` sends standard input as one value. `BROKER TOPIC` prints every partition and value.
"""

import sys

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

broker, topic, *partition = sys.argv[1:]
if partition:
    producer = Producer({"bootstrap.servers": broker})
    producer.produce(topic, sys.stdin.buffer.read(), partition=int(partition[0]))
    sys.exit(producer.flush(20))

settings = {"group.id": "reader", "enable.auto.commit": False, "enable.partition.eof": True, "fetch.wait.max.ms": 50}
consumer = Consumer({"bootstrap.servers": broker} | settings)
unread = set(consumer.list_topics(topic).topics[topic].partitions)
consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
while unread:
    message = consumer.poll()
    if message.error():
        unread.discard(message.partition())
    else:
        print(message.partition(), message.value().hex())
consumer.close()
