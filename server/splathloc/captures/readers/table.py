"""Every format with poses. Where a folder holds several, the first in this table is read."""

from pathlib import Path

from splathloc.captures.files import some
from splathloc.captures.placement import ARKIT_UP, ROBOT_UP
from splathloc.captures.readers import (
    bag,
    colmap,
    datasets,
    euroc,
    kitti,
    polycam,
    record3d,
    rtabmap,
    scanner_app,
    stray,
    transforms,
    tum,
)
from splathloc.captures.readers.reader import Reader
from splathloc.errors import InputError

_ORB_SLAM = ["CameraTrajectory.txt", "KeyFrameTrajectory.txt"]

BAG = Reader("ROS bag", bag.find, bag.read, takes_camera=True, up=ROBOT_UP)
TRAJECTORY = Reader("trajectory", tum.find, tum.read, takes_camera=True)
READERS = (
    Reader("COLMAP model", colmap.find, colmap.read),
    Reader("published data set", datasets.find, datasets.read),
    Reader("transforms.json", transforms.find, transforms.read),
    Reader("Polycam export", polycam.find, polycam.read, up=ARKIT_UP),
    Reader("Stray Scanner recording", stray.find, stray.read, up=ARKIT_UP),
    Reader("Record3D export", record3d.find, record3d.read, up=ARKIT_UP),
    Reader("3D Scanner App export", scanner_app.find, scanner_app.read, up=ARKIT_UP),
    Reader("RTAB-Map export", rtabmap.find, rtabmap.read, takes_camera=True, up=ROBOT_UP),
    Reader("KITTI sequence", kitti.find, kitti.read),
    Reader("KITTI raw drive", kitti.find_drives, kitti.read_drive, up=ROBOT_UP),
    TRAJECTORY,
    Reader("COLMAP model", colmap.find_nested, colmap.read),
    Reader("EuRoC sequence", euroc.find, euroc.read, takes_camera=True, up=ROBOT_UP),
    BAG,
)


def find_sources(path: Path) -> dict[Path, Reader]:
    """Each model, file or folder that a reader knows in a capture. The first is the one to read."""
    sources: dict[Path, Reader] = {}
    for reader in READERS:
        for source in reader.find(path):
            sources.setdefault(source, reader)
        if sources and not path.is_dir():
            break
    readers = list(sources.values())
    # Nothing says which is better, except that ORB-SLAM's keyframes are some of its frames.
    if readers[:2] == [TRAJECTORY, TRAJECTORY] and [source.name for source in sources] != _ORB_SLAM:
        several = some(source for source, reader in sources.items() if reader is TRAJECTORY)
        raise InputError(f"{path} holds several trajectories ({several}). Name one as the capture.")
    return sources
