"""Runs under rclpy. Publishes the serialized messages of its standard input, and writes out what it hears.

Each way, a record is a pickled (topic, type, bytes). The arguments are TOPIC=TYPE, to listen to.
"""

import contextlib
import importlib
import os
import pickle
import sys
import threading
from functools import partial

import rclpy


def message_type(name):
    package, _, kind = name.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), kind)


def write(topic, kind, data):
    pickle.dump((topic, kind, data), output)
    output.flush()


output = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)  # DDS prints its warnings there
rclpy.init(args=[])
node, publishers = rclpy.create_node("bridge"), {}
for topic, kind in (each.split("=") for each in sys.argv[1:]):
    node.create_subscription(message_type(kind), topic, partial(write, topic, kind), 100, raw=True)
threading.Thread(target=rclpy.spin, args=(node,), daemon=True).start()
with contextlib.suppress(EOFError):
    while True:
        topic, kind, data = pickle.load(sys.stdin.buffer)
        if topic not in publishers:
            publishers[topic] = node.create_publisher(message_type(kind), topic, 10)
        publishers[topic].publish(data)
os._exit(0)
