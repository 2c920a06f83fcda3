"""Which scenes a request is tried in. A rough position picks among thousands, by their manifests alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from splathloc.errors import DamagedMap, InputError
from splathloc.geometry.earth import ecef_from_enu, to_ecef
from splathloc.localization.query.near import Near, Region
from splathloc.scenes.manifest import Manifest, SceneInfo
from splathloc.service.rpc.auth import Access
from splathloc.service.rpc.refusal import unknown_scene
from splathloc.service.rpc.requests import read_near
from splathloc.service.rpc.responses import write_scene
from splathloc_client.v1 import localizer_pb2 as pb

_MARGIN = 1.0  # scene depths, by which a camera may stand outside a map's bounds
MAX_SCENES = 32  # in `scenes`, and that one request may have the single server load


@dataclass(frozen=True, eq=False)
class _Footprint:
    """Two boxes around where a camera in the scene may be: one in its world, and a flat one on Earth."""

    version: str
    middle: np.ndarray  # (3,)
    reach: np.ndarray  # (3,) half the box's sides
    enu_from_ecef: np.ndarray  # (3, 4) at the middle, at height 0. NaN for a map with no place on Earth
    reach_enu: np.ndarray  # (3,) metres

    @classmethod
    def of(cls, manifest: Manifest) -> Self:
        info, bounds = manifest.scene, np.array(manifest.scene.bounds)
        middle, reach = bounds.mean(0), np.ptp(bounds, axis=0) / 2 + _MARGIN * info.scale
        return cls(manifest.version, middle, reach, *_on_earth(info, middle, reach))


def _on_earth(info: SceneInfo, middle: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if (earth := info.earth) is None:
        return np.full((3, 4), np.nan), np.zeros(3)
    lat, lon, _ = earth.to_geodetic(middle)
    # By how much the pipeline widens any radius, for the misfit of the map's own fixes.
    slack = Region.of(Near(lat=lat, lon=lon, radius=1e-9), info).radius * info.scale
    east, north, _ = earth.metres_per_unit * (np.abs(earth.enu_from_scaled.rotation) @ reach + slack)
    return ecef_from_enu((lat, lon, 0.0)).inverse().matrix[:3], np.array([east, north, 0.0])


def check_listable(manifest: Manifest) -> Manifest:
    """So that a map fails alone, and not with every list of the scenes that holds it."""
    try:
        _Footprint.of(manifest)
        write_scene("", manifest, loaded=False)
    except (ValueError, ArithmeticError) as error:
        raise DamagedMap(f"its manifest describes no place: {error}") from None
    return manifest


class Catalog:
    """Immutable. A look-up is a few array operations over all the scenes."""

    def __init__(self, manifests: Mapping[str, Manifest], earlier: "Catalog | None" = None) -> None:
        """`earlier` saves the work for the maps that have not changed."""
        known = earlier._footprints if earlier else {}
        self._footprints: dict[str, _Footprint] = {
            name: known[name]
            if name in known and known[name].version == each.version
            else _Footprint.of(each)
            for name, each in sorted(manifests.items())
        }
        self.names, rows = tuple(self._footprints), self._footprints.values()
        self._middles = np.reshape([row.middle for row in rows], (-1, 3))
        self._reaches = np.reshape([row.reach for row in rows], (-1, 3))
        self._enu_from_ecef = np.reshape([row.enu_from_ecef for row in rows], (-1, 4))
        self._reaches_enu = np.reshape([row.reach_enu for row in rows], (-1, 3))

    def __contains__(self, name: str) -> bool:
        return name in self._footprints

    def fitting(self, near: Near) -> list[str]:
        """The scenes that may hold a camera which is there."""
        if near.position is not None:
            beyond = np.abs(near.position - self._middles) - self._reaches
        else:
            point = np.append(to_ecef(np.array([near.lat, near.lon, 0.0])), 1.0)
            beyond = np.abs(self._enu_from_ecef @ point).reshape(-1, 3) - self._reaches_enu
        fits = np.linalg.norm(beyond.clip(0), axis=1) <= near.radius
        return [self.names[index] for index in np.flatnonzero(fits)]

    def can_place(self, name: str, near: Near) -> bool:
        """Whether the scene exists, and this kind of position means anything in it."""
        return name in self and (
            near.position is not None or bool(np.isfinite(self._footprints[name].enu_from_ecef).all())
        )


@dataclass(frozen=True)
class Choice:
    scenes: tuple[str, ...]  # empty if no scene fits the request's rough position
    named: bool = False
    incidental: bool = False  # they are searched only because they are loaded, which is no use of them


def asked_for(
    request: pb.LocalizeRequest, access: Access, catalog: Catalog, limit: int, following: str
) -> Choice | None:
    """None if the request leaves it to the server. `following` is the scene of its stream's track, if any."""
    if request.scene:
        if request.scenes:
            raise InputError("scene and scenes are both set. Name one scene, or list those to search.")
        if not access.allows(request.scene):
            raise unknown_scene(request.scene)
        return Choice((request.scene,), named=True)
    if len(request.scenes) > MAX_SCENES:
        raise InputError(f"scenes has {len(request.scenes)} names, more than the limit of {MAX_SCENES}.")
    for name in request.scenes:
        if not (access.allows(name) and name in catalog):
            raise unknown_scene(name)
    listed = set(request.scenes)

    def open_to(name: str) -> bool:
        return name in listed if listed else access.allows(name)

    near = read_near(request)
    if near is None and not listed:
        return None
    scenes = set(filter(open_to, catalog.fitting(near))) if near else listed
    if len(scenes) > limit:
        raise InputError(
            f"{'near fits' if near else 'scenes lists'} {len(scenes)} scenes, and a search covers {limit} at "
            f"most. {'Give a smaller radius, or list some in scenes' if near else 'List fewer'}."
        )
    # One stray GPS fix must not end a track.
    if near and len(scenes) < limit and open_to(following) and catalog.can_place(following, near):
        scenes.add(following)
    return Choice(tuple(sorted(scenes)))
