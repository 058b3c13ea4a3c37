"""Two Kafka brokers on 127.0.0.1 with one topic, whose log and failures a test dictates.

They do what the real test broker cannot: transactions, elections, truncation, TLS and SASL.
They have no groups.
"""

import json
import socket
import threading
import time
import uuid
from collections import Counter, defaultdict
from contextlib import suppress
from typing import NamedTuple

from confluent_kafka import KafkaError

from bmhstream.connectors.kafka import TopicConsumer
from tests.connectors.kafka import wire_format as wire
from tests.connectors.kafka.wire_format import array, compact_structs, compact_text, pack, text

# Each call with its key and the one version of it that is spoken. A client reads today's records
# only from a broker that also offers to take them.
CALLS = {
    "produce": (0, 3),
    "fetch": (1, 11),
    "list_offsets": (2, 5),
    "metadata": (3, 12),
    "find_coordinator": (10, 0),
    "sasl_handshake": (17, 1),
    "api_versions": (18, 3),
    "offset_for_leader_epoch": (23, 2),
    "sasl_authenticate": (36, 1),
}
HANG_UP = "hang up"


class Record(NamedTuple):
    epoch: int
    value: bytes
    producer: int = -1
    commits: bool | None = None  # set in the marker that ends a transaction
    time: int = -1
    by_broker: bool = False  # LogAppendTime


class Partition:
    def __init__(self):
        self.log, self.start, self.leader, self.epoch = [], 0, 0, 0
        self.lagging_end = None
        self.open, self.aborted = {}, []

    def append(self, records, producer=-1, **stamp):
        """A producer's records are part of its transaction."""
        if producer >= 0:
            self.open.setdefault(producer, len(self.log))
        self.log += [
            Record(self.epoch, json.dumps(each).encode(), producer, **stamp) for each in records
        ]

    def end_transaction(self, producer, commit):
        if not commit:
            self.aborted.append((producer, self.open[producer], len(self.log)))
        self.log.append(Record(self.epoch, bytes(6), producer, commit))
        del self.open[producer]

    def elect(self, keeping=None, then=(), lagging_end=None):
        """Make the other broker the leader, with only the first `keeping` records."""
        self.log, self.lagging_end = self.log[:keeping], lagging_end
        self.leader, self.epoch = 1 - self.leader, self.epoch + 1
        self.append(then)

    @property
    def end(self):
        return len(self.log) if self.lagging_end is None else self.lagging_end

    @property
    def stable_end(self):
        return min([self.end, *self.open.values()])

    def refusal(self, node, epoch):
        if node != self.leader:
            return KafkaError.NOT_LEADER_FOR_PARTITION
        return KafkaError.FENCED_LEADER_EPOCH if 0 <= epoch < self.epoch else 0

    def batch(self, offset):
        epoch, value, producer, commits, *stamp = self.log[offset]
        key = b"" if commits is None else pack("hh", 0, commits)
        return wire.record_batch(
            offset, epoch, key, value, producer, commits is not None, (), *stamp
        )


class ScriptedBroker:
    """Hold `lock` to make several changes at once."""

    name = "orders"

    def __init__(self, tls=None):
        self.lock, self._tls = threading.RLock(), tls
        self.create_topic()
        # For each call, the error codes or HANG_UPs that its next requests get.
        self.failures, self.calls = defaultdict(list), Counter()
        self.accepts_login = lambda _: True
        self.group_error = KafkaError.COORDINATOR_NOT_AVAILABLE
        self.down, self._connections = set(), []
        self._listeners = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
        self._ports = [listener.getsockname()[1] for listener in self._listeners]
        self.address = ",".join(f"127.0.0.1:{port}" for port in self._ports)
        for node in range(2):
            threading.Thread(target=self._listen, args=[node], daemon=True).start()

    def create_topic(self, records=()):
        with self.lock:
            self.topic_id, self.partitions = uuid.uuid4().bytes, [Partition()]
            self.partitions[0].append(records)

    def consumer(self, properties=(), **options):
        quick = {"fetch.error.backoff.ms": 10, "reconnect.backoff.max.ms": 100}
        return TopicConsumer(
            self.address, self.name, properties=quick | dict(properties), **options
        )

    def hang_up(self, *nodes):
        for node, connection in list(self._connections):
            if node in nodes:
                with suppress(OSError):
                    socket.socket.shutdown(connection, socket.SHUT_RDWR)

    def close(self):
        for listener in self._listeners:
            listener.shutdown(socket.SHUT_RDWR)
            listener.close()
        self.hang_up(0, 1)

    def _listen(self, node):
        with suppress(OSError):
            while True:
                connection, _ = self._listeners[node].accept()
                threading.Thread(target=self._serve, args=[node, connection], daemon=True).start()

    def _serve(self, node, connection):
        with suppress(OSError):
            if self._tls:
                connection = self._tls.wrap_socket(connection, server_side=True)
            self._connections.append((node, connection))
            with connection, connection.makefile("rb") as stream:
                while (size := stream.read(4)) and node not in self.down:
                    request = wire.Request(stream.read(int.from_bytes(size)))
                    key, _version, correlation = request.take("hhi")
                    request.text()
                    (call,) = (name for name in CALLS if CALLS[name][0] == key)
                    time.sleep(0.01 * (call == "fetch"))  # or an idle client would spin
                    with self.lock:
                        self.calls[call] += 1
                        error = self.failures[call].pop(0) if self.failures[call] else 0
                        if error == HANG_UP:
                            return
                        answer = getattr(self, f"_{call}")(request, node, error)
                    connection.sendall(wire.blob(pack("i", correlation) + answer))

    def _api_versions(self, _request, _node, error):
        versions = [pack("hhh", key, 0, version) for key, version in CALLS.values()]
        return pack("h", error) + compact_structs(versions) + bytes(5)

    def _sasl_handshake(self, _request, _node, error):
        return pack("h", error) + array([text("PLAIN"), text("OAUTHBEARER")])

    def _sasl_authenticate(self, request, _node, error):
        login = request.read(request.take("i")).decode()
        if not self.accepts_login(login):
            error = KafkaError.SASL_AUTHENTICATION_FAILED
        return pack("h", error) + text(f"no entry for {login.split(chr(0))[-1]}") + pack("iq", 0, 0)

    def _find_coordinator(self, _request, _node, _error):
        return pack("hi", self.group_error, -1) + text("") + pack("i", -1)

    def _metadata(self, _request, _node, error):
        up = [node for node in range(2) if node not in self.down]
        nodes = [
            pack("i", node) + compact_text("127.0.0.1") + pack("ib", self._ports[node], 0)
            for node in up
        ]
        error = error or (0 if self.partitions else KafkaError.UNKNOWN_TOPIC_OR_PART)
        partitions = [
            pack("hiii", 0, number, each.leader, each.epoch) + b"\1\1\1"  # no replicas are listed
            for number, each in enumerate([] if error else self.partitions)
        ]
        topic = pack("h", error) + compact_text(self.name) + self.topic_id + b"\0"
        topic += compact_structs(partitions) + pack("i", -(2**31))
        cluster = compact_structs(nodes) + compact_text("scripted") + pack("i", min(up, default=-1))
        return bytes(5) + cluster + compact_structs([topic]) + b"\0"

    def _list_offsets(self, request, node, error):
        _, is_isolated = request.take("ib")

        def answer(partition, failure, which):
            is_start = which == -2
            if partition.lagging_end is not None and not is_start:
                failure = KafkaError.OFFSET_NOT_AVAILABLE
            end = partition.stable_end if is_isolated else partition.end
            return pack("hqqi", failure, -1, partition.start if is_start else end, -1)

        return bytes(4) + self._for_each(request.partitions("iiq"), node, error, answer)

    def _offset_for_leader_epoch(self, request, node, error):
        def answer(partition, failure, epoch):
            later = (at for at, record in enumerate(partition.log) if record.epoch > epoch)
            end = next(later, len(partition.log)) if epoch <= partition.epoch else -1
            return pack("h", failure), pack("iq", epoch, end)

        return bytes(4) + self._for_each(request.partitions("iii"), node, error, answer)

    def _fetch(self, request, node, error):
        is_isolated = request.take("iiiibii")[4]

        def answer(partition, failure, offset, *_):
            if not partition.start <= offset <= len(partition.log):
                failure = failure or KafkaError.OFFSET_OUT_OF_RANGE
            if failure:
                return pack("hqqqiii", failure, -1, -1, -1, 0, -1, 0)
            aborted = [pack("qq", *each) for *each, last in partition.aborted if last >= offset]
            offsets = range(offset, partition.stable_end if is_isolated else partition.end)
            return (
                pack("hqqq", 0, partition.end, partition.stable_end, partition.start)
                + array(aborted if is_isolated else [])
                + pack("i", -1)
                + wire.blob(b"".join(map(partition.batch, offsets)))
            )

        return bytes(10) + self._for_each(request.partitions("iiqqi"), node, error, answer)

    def _for_each(self, rows, node, error, answer):
        """An answer follows its partition's number, unless it comes in two parts to go round it."""
        answers = []
        for number, epoch, *rest in rows:
            if number < len(self.partitions):
                partition = self.partitions[number]
                found = answer(partition, error or partition.refusal(node, epoch), *rest)
            else:
                found = answer(Partition(), KafkaError.UNKNOWN_TOPIC_OR_PART, *rest)
            before, after = found if isinstance(found, tuple) else (b"", found)
            answers.append(before + pack("i", number) + after)
        return array([text(self.name) + array(answers)])
