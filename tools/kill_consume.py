"""Kill members of a group at seeded steps of its rebalances, and require an exact store.

Run as `python -m tools.kill_consume`. Exits with status 1 if any store differs.
"""

import argparse
import json
import random
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from queue import Empty, Queue

from bmhstream import SketchStore
from tools.kafka_broker import Broker, produce

STRATEGIES = ("range", "cooperative-sticky")
_TOPIC, _PARTITIONS = "orders", 6
_MEMBERS = 3
_EVENTS_A_SEND = 60
_FIRST_DAY, _WINDOW_DAYS = 10_000, 5
_KILL_SHARE = 0.15
_REST_SECONDS = 0.5
_LONGEST_WAIT_SECONDS = 120
# With debug=cgrp a member tells each step of a rebalance.
_PROPERTIES = "debug=cgrp\nsession.timeout.ms=2000\nheartbeat.interval.ms=100\n"
_STEP = re.compile(r"changed join state \S+ -> (\S+)")


class Group:
    def __init__(self, command: list[str], stack: ExitStack) -> None:
        self._command, self._stack = command, stack
        # Each with the step that it is in.
        self.members: dict[subprocess.Popen[str], str] = {}
        self._moved_at = time.monotonic()
        self._steps: Queue[tuple[subprocess.Popen[str], str]] = Queue()

    def add_member(self) -> None:
        member = subprocess.Popen(self._command, stderr=subprocess.PIPE, text=True)
        self._stack.callback(member.wait)
        self._stack.callback(member.kill)
        self.members[member] = "start"
        threading.Thread(target=self._watch, args=[member], daemon=True).start()

    def next_step(self) -> tuple[subprocess.Popen[str] | None, str | None]:
        """A member and the step that it has just entered, or nothing after a short wait."""
        with suppress(Empty):
            member, step = self._steps.get(timeout=0.1)
            if member in self.members:
                if member.returncode is not None:
                    sys.exit(f"a member ended by itself: {step}")
                self.members[member], self._moved_at = step, time.monotonic()
                return member, step
        if time.monotonic() - self._moved_at > _LONGEST_WAIT_SECONDS:
            sys.exit(f"the group is stuck in {list(self.members.values())}")
        return None, None

    @property
    def seconds_at_rest(self) -> float:
        is_steady = set(self.members.values()) == {"steady"}
        return time.monotonic() - self._moved_at if is_steady else 0.0

    def kill(self, member: subprocess.Popen[str]) -> None:
        del self.members[member]
        member.kill()

    def _watch(self, member: subprocess.Popen[str]) -> None:
        line = ""
        for line in member.stderr:
            if step := _STEP.search(line):
                self._steps.put((member, step[1]))
        member.wait()
        self._steps.put((member, line))


def kill_and_finish(
    folder: Path, strategy: str, kills: int, seed: int, has_window: bool = False
) -> tuple[Counter[str], bool]:
    """The steps after which the kills came, and whether the store ended right."""
    pick, steps, sent = random.Random(seed), Counter(), []
    (folder / "client").write_text(f"{_PROPERTIES}partition.assignment.strategy={strategy}")
    with Broker() as broker, ExitStack() as stack:
        window = {"window": f"{_WINDOW_DAYS}d", "step": "1d"} if has_window else {}
        killed, expected = (
            stack.enter_context(SketchStore(folder / name, size=64, repeats="sum", **options))
            for name, options in (("killed.bmh", window), ("expected.bmh", {}))
        )
        broker.create_topic(_TOPIC, _PARTITIONS)
        command = [sys.executable, "-m", "bmhstream", "consume", str(killed.path)]
        command += ["--brokers", broker.address, "--topic", _TOPIC, "--group", "g"]
        command += ["--properties", str(folder / "client"), "--batch-size", "100"]
        group = Group(command, stack)
        while steps.total() < kills:
            while len(group.members) < _MEMBERS:
                group.add_member()
            member, step = group.next_step()
            if step is None:  # a group that has come to rest needs a kill to rebalance again
                send_events(broker, sent, pick)
                if len(killed) and group.seconds_at_rest > _REST_SECONDS:
                    group.kill(pick.choice(list(group.members)))
            elif len(killed) and step != "steady" and pick.random() < _KILL_SHARE:
                group.kill(member)
                steps[step] += 1
        early = sum(killed.position(f"{_TOPIC}/{p}") or 0 for p in range(_PARTITIONS))
        send_events(broker, sent, pick)
        for member in list(group.members):
            group.kill(member)
        subprocess.run([*command, "--until-end"], stderr=subprocess.DEVNULL, check=True)
        killed.check()
        last_expired = max(day for day, _ in sent) - _WINDOW_DAYS if has_window else 0
        with expected.batch() as batch:
            for day, event in sent:
                if day > last_expired:
                    batch.add(**event)
        print(f"{strategy}: {early:,} messages were committed between the kills")
        return steps, dict(killed.items()) == dict(expected.items())


def send_events(broker: Broker, sent: list[tuple[int, dict]], pick: random.Random) -> None:
    """A day passes in ten calls, and some events come too late for the window."""
    events = [
        {"key": f"k{pick.randrange(50)}", "element": pick.randrange(40), "weight": pick.random()}
        for _ in range(_EVENTS_A_SEND)
    ]
    messages = ((pick.randrange(_PARTITIONS), None, json.dumps(each).encode()) for each in events)
    today = _FIRST_DAY + len(sent) // (10 * _EVENTS_A_SEND)
    days = [today - pick.randrange(_WINDOW_DAYS + 2) for _ in events]
    produce(broker.address, _TOPIC, messages, [day * 86_400_000 for day in days])
    sent += zip(days, events, strict=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=30, help="for each strategy")
    parser.add_argument("--strategies", nargs="+", choices=STRATEGIES, default=STRATEGIES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--window", action="store_true", help="feed a store with a window")
    arguments = parser.parse_args()
    for strategy in arguments.strategies:
        with tempfile.TemporaryDirectory() as folder:
            steps, is_exact = kill_and_finish(
                Path(folder), strategy, arguments.kills, arguments.seed, arguments.window
            )
        for step, count in steps.most_common():
            print(f"{count} killed on entering {step}")
        if not is_exact:
            sys.exit("the store differs from one that was given the same events directly")
    print("every store holds each event once")


if __name__ == "__main__":
    main()
