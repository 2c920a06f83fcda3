"""Finds the camera's trajectory in a bag: through tf, or from a pose topic and the camera's mounting."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from splathloc.captures.bags.bag import Bag, frame_name, stamp_of
from splathloc.captures.files import some
from splathloc.captures.trajectory import Trajectory, matrices
from splathloc.errors import InputError

POSE_KINDS = ("Odometry", "PoseStamped", "PoseWithCovarianceStamped", "TransformStamped")
TF_KINDS = ("TFMessage", "tfMessage")

_MAX_GAP = 0.25  # seconds; odometry often comes at 5 to 10 Hz
_NOT_WHERE_IT_IS = re.compile(r"(?i)goal|initialpose|setpoint|target|command|cmd")


class _Link(NamedTuple):
    parent: str
    motion: Trajectory  # parent_from_child, with a single pose if it is fixed

    @property
    def moves(self) -> bool:
        return len(self.motion.times) > 1


@dataclass(frozen=True)
class CameraPath:
    trajectory: Trajectory | None  # world_from_camera
    notes: tuple[str, ...]


def find_path(bag: Bag, named: Collection[str], frame: str) -> CameraPath:
    """tf comes first, because it holds SLAM's corrections of the odometry."""
    links = _read_tf(bag)
    chain = _ancestry(links, frame)
    topics = [topic for topic in bag.topics(*POSE_KINDS) if not _NOT_WHERE_IT_IS.search(topic)]
    topic = bag.named(named, *POSE_KINDS)
    if topic is None and any(links[child].moves for child in chain[:-1]):
        note = f"The poses are those of {frame} in {chain[-1]}, from tf.{_others(topics)}"
        return CameraPath(_composed([links[child] for child in chain[-2::-1]]), (note,))
    tried = [topic] if topic else sorted(topics, key=bag.count, reverse=True)
    found = next(((each, read) for each in tried if (read := _read_topic(bag, each))), None)
    if found is None and topic:
        raise InputError(f"{bag.path} has no two different poses on {topic}. Name another with --topic.")
    if found is None:
        lack = f"The poses on {some(topics)} never change" if topics else "The bag has no pose topic"
        return CameraPath(None, (f"{lack}, and tf does not move the camera's frame {frame!r}.",))

    topic, (child, link) = found
    mounted = _ancestry({name: each for name, each in links.items() if name != child}, frame)
    if not child:  # a pose does not say what it is the pose of
        own = "cam" in topic.lower() or "cam" in mounted[-1].lower()
        child = frame if own else "base_link" if "base_link" in mounted else mounted[-1]
    notes = [
        f"The poses are those of {child} in {link.parent}, from {topic}.{_others(set(topics) - {topic})}"
    ]
    mounting = _between(links, child, frame)
    if mounting is None:
        notes.append(
            f"tf does not lead from {child} to {frame}, so the poses are taken to be the camera's own."
        )
    above = _ancestry(links, link.parent)
    corrections = [links[name] for name in above[-2::-1]] if set(above).isdisjoint(chain) else []
    if corrections:
        notes.append(f"tf leads from {link.parent} on to {above[-1]}, which is the map's frame.")
    return CameraPath(_composed([*corrections, link, *(mounting or [])]), tuple(notes))


def _others(topics: Collection[str]) -> str:
    return f" Not used: {some(sorted(topics))}. To choose, pass --topic." if topics else ""


def _read_tf(bag: Bag) -> dict[str, _Link]:
    """By the child's name. Of a frame's several parents, the one with most messages."""
    samples = defaultdict(list)
    for message in bag.messages(*bag.topics(*TF_KINDS)):
        for each in message.fields.transforms:
            time = 0.0 if message.topic.endswith("_static") else stamp_of(each, message.received)
            samples[frame_name(each.child_frame_id), frame_name(each.header.frame_id)].append(
                _row(time, each)
            )
    ordered = sorted(samples.items(), key=lambda item: len(item[1]))
    return {
        child: _Link(parent, motion) for (child, parent), rows in ordered if (motion := _trajectory(rows))
    }


def _read_topic(bag: Bag, topic: str) -> tuple[str, _Link] | None:
    rows = [_row(message.time, message.fields) for message in bag.messages(topic)]
    first, motion = bag.first(topic), _trajectory(rows)
    if motion is None or len(motion.times) < 2:
        return None
    return frame_name(getattr(first, "child_frame_id", "")), _Link(frame_name(first.header.frame_id), motion)


def _row(time: float, message: Any) -> list[float]:
    if hasattr(message, "transform"):
        p, q = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)  # with a covariance or without
        p, q = pose.position, pose.orientation
    return [time, p.x, p.y, p.z, q.x, q.y, q.z, q.w]


def _trajectory(rows: Sequence[Sequence[float]]) -> Trajectory | None:
    """Without the zero or NaN poses by which odometry says that it is lost."""
    table = np.array(rows, float)
    table = table[np.isfinite(table).all(1) & (np.linalg.norm(table[:, 4:], axis=1) > 0.5)]
    if not len(table):
        return None
    if np.ptp(table[:, 1:], axis=0).max() < 1e-9:
        table = table[:1]
    return Trajectory.from_samples(table[:, 0], matrices(table[:, 1:4], table[:, 4:]), _MAX_GAP)


def _ancestry(links: dict[str, _Link], frame: str) -> list[str]:
    """A frame, its parent, and so on up to the root."""
    chain = [frame]
    while chain[-1] in links and links[chain[-1]].parent not in chain:
        chain.append(links[chain[-1]].parent)
    return chain


def _between(links: dict[str, _Link], body: str, camera: str) -> list[_Link] | None:
    """The links whose product is body_from_camera, if tf joins the two."""
    up, down = _ancestry(links, body), _ancestry(links, camera)
    shared = next((frame for frame in up if frame in down), None)
    if shared is None:
        return None
    inverted = [
        _Link(frame, replace(links[frame].motion, poses=np.linalg.inv(links[frame].motion.poses)))
        for frame in up[: up.index(shared)]
    ]
    return [*inverted, *(links[frame] for frame in down[: down.index(shared)][::-1])]


def _composed(links: Sequence[_Link]) -> Trajectory:
    """At the times of the link with most poses. The others are interpolated, and hold beyond their ends."""
    times = max((link.motion.times for link in links), key=len)
    poses = [
        replace(motion, max_gap=np.inf).matrices_at(times.clip(*motion.times[[0, -1]])) for _, motion in links
    ]
    return Trajectory(times, reduce(np.matmul, poses), _MAX_GAP)
