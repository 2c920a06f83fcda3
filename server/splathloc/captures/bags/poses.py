"""Finds the camera's trajectory in a bag: through tf, or from a pose topic and the camera's mounting."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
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
_AT_REST = 0.01  # metres that a frame may tremble by
_MAX_SWAY = 0.5  # metres that a body may move over its own footprint
_NOT_WHERE_IT_IS = re.compile(r"(?i)goal|initialpose|setpoint|target|command|cmd")


CameraPath = tuple[Trajectory | None, list[str]]  # world_from_camera, and notes


class _Link(NamedTuple):
    parent: str
    child: str
    motion: Trajectory  # parent_from_child, with a single pose if it holds at all times


def find_path(bag: Bag, named: Collection[str], frame: str) -> CameraPath:
    """tf comes first, because it holds SLAM's corrections, unless only a topic has the body's motion."""
    links = _read_tf(bag)
    chain = _ancestry(links, frame)
    topics = [topic for topic in bag.topics(*POSE_KINDS) if not _NOT_WHERE_IT_IS.search(topic)]
    chosen = bag.named(named, *POSE_KINDS)
    tf_moves = chosen is None and _travel(_in_root(links, frame)) > _AT_REST
    for topic in [chosen] if chosen else sorted(topics, key=bag.count, reverse=True):
        if (link := _read_topic(bag, topic, chain)) is None or link.motion.max_gap == np.inf:
            continue
        child = link.child
        # Not, say, a marker's pose in the camera's frame, or a tool's in the base's.
        of_body = _ancestry(links, child)[-1] == chain[-1] and child not in _ancestry(links, link.parent)
        missed = of_body and _travel(_in_root(links, child)) < min(_MAX_SWAY, _travel([link]) / 10)
        if missed or not tf_moves:
            break
    else:
        if chosen:
            raise InputError(f"{bag.path} has no two different poses on {chosen}. Name another with --topic.")
        if tf_moves:
            note = f"The poses are those of {frame} in {chain[-1]}, from tf.{_others(topics)}"
            return _path(_in_root(links, frame), [note], bag)
        lack = f"The poses on {some(topics)} never change" if topics else "The bag has no pose topic"
        return None, [f"{lack}, and tf does not move the camera's frame {frame!r}."]

    notes = [f"The poses are those of {child} in {link.parent}, from {topic}.{_others({*topics} - {topic})}"]
    if (mounting := _between(links, child, frame)) is None:
        notes.append(f"tf does not lead from {child} to {frame}, so the poses are taken for the camera's.")
    above = _ancestry(links, link.parent)
    corrections = _in_root(links, link.parent) if set(above).isdisjoint(chain) else []
    if corrections:
        notes.append(f"tf leads from {link.parent} on to {above[-1]}, which is the map's frame.")
    return _path([*corrections, link, *(mounting or [])], notes, bag)


def _others(topics: Collection[str]) -> str:
    return f" Not used: {some(sorted(topics))}. To choose, pass --topic." if topics else ""


def _read_tf(bag: Bag) -> dict[str, _Link]:
    """By the child's name. The last static value holds. Of other parents, the one with most messages."""
    samples, static = defaultdict(list), {}
    for message in bag.messages(*bag.topics(*TF_KINDS)):
        for each in message.fields.transforms:
            child, parent = frame_name(each.child_frame_id), frame_name(each.header.frame_id)
            row = _row(stamp_of(each, message.received), each)
            if message.topic.endswith("_static"):
                static[child] = (child, parent), [row]
            else:
                samples[child, parent].append(row)
    ordered = sorted([*static.values(), *samples.items()], key=lambda item: len(item[1]))
    return {child: link for (child, parent), rows in ordered if (link := _link(parent, child, rows))}


def _read_topic(bag: Bag, topic: str, chain: Sequence[str]) -> _Link | None:
    """`chain` leads from the camera's frame up to the root."""
    first = bag.first(topic)
    if not (child := frame_name(getattr(first, "child_frame_id", ""))):  # a pose does not say whose it is
        own = "cam" in topic.lower() or "cam" in chain[-1].lower()
        child = chain[0] if own else "base_link" if "base_link" in chain else chain[-1]
    rows = [_row(message.time, message.fields) for message in bag.messages(topic)]
    return _link(frame_name(first.header.frame_id), child, rows)


def _row(time: float, message: Any) -> list[float]:
    if hasattr(message, "transform"):
        p, q = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)  # with a covariance or without
        p, q = pose.position, pose.orientation
    return [time, p.x, p.y, p.z, q.x, q.y, q.z, q.w]


def _link(parent: str, child: str, rows: Sequence[Sequence[float]]) -> _Link | None:
    """Without the zero or NaN poses by which odometry says that it is lost."""
    table = np.array(rows, float)
    table = table[np.isfinite(table).all(1) & (np.linalg.norm(table[:, 4:], axis=1) > 0.5)]
    if not len(table):
        return None
    gap = _MAX_GAP if np.ptp(table[:, 1:], axis=0).max() > 1e-9 else np.inf  # a mounting may repeat slowly
    motion = Trajectory.from_samples(table[:, 0], matrices(table[:, 1:4], table[:, 4:]), gap)
    return _Link(parent, child, motion)


def _ancestry(links: dict[str, _Link], frame: str) -> list[str]:
    """A frame, its parent, and so on up to the root."""
    chain = [frame]
    while chain[-1] in links and links[chain[-1]].parent not in chain:
        chain.append(links[chain[-1]].parent)
    return chain


def _in_root(links: dict[str, _Link], frame: str) -> list[_Link]:
    return [links[child] for child in _ancestry(links, frame)[-2::-1]]


def _between(links: dict[str, _Link], body: str, camera: str) -> list[_Link] | None:
    """The links whose product is body_from_camera, if tf joins the two."""
    up, down = _ancestry(links, body), _ancestry(links, camera)
    shared = next((frame for frame in up if frame in down), None)
    if shared is None:
        return None
    inverted = [
        link._replace(motion=replace(link.motion, poses=np.linalg.inv(link.motion.poses)))
        for link in map(links.__getitem__, up[: up.index(shared)])
    ]
    return [*inverted, *(links[frame] for frame in down[: down.index(shared)][::-1])]


def _composed(links: Sequence[_Link], *, bridged: bool = False) -> Trajectory:
    """At every time for which each link has a pose. As in tf2, none holds beyond its own ends."""
    motions = [replace(link.motion, max_gap=np.inf) if bridged else link.motion for link in links]
    times = reduce(np.union1d, [each.times for each in motions if len(each.times) > 1], np.zeros(0))
    each_at = (each.matrices_at(times) if len(each.times) > 1 else each.poses for each in motions)
    poses = reduce(np.matmul, each_at, np.tile(np.eye(4), (len(times), 1, 1)))
    known = np.isfinite(poses).all((1, 2))
    return Trajectory(times[known], poses[known], _MAX_GAP)


def _travel(links: Sequence[_Link]) -> float:
    """Metres across the path of the last one's frame."""
    positions = _composed(links, bridged=True).poses[:, :3, 3]
    return float(np.linalg.norm(np.ptp(positions, axis=0))) if len(positions) else 0.0


def _path(links: Sequence[_Link], notes: list[str], bag: Bag) -> CameraPath:
    trajectory = _composed(links)
    if len(trajectory.times) < 2:
        spans = (f"{name} from {each.times[0]:.1f} to {each.times[-1]:.1f} s" for _, name, each in links)
        raise InputError(f"{bag.path} has no time with a pose for every frame: {some(spans, 10)}. {notes[0]}")
    for _, child, motion in links:
        if (gap := np.diff(motion.times).max(initial=0)) > motion.max_gap:
            notes.append(f"The poses of {child} pause for {gap:.3g} s, and at most {_MAX_GAP} s is bridged.")
    return trajectory, notes
