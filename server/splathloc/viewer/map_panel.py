"""The splats, the mapping cameras and the coverage, with the controls that hide them."""

import numpy as np
import viser

from splathloc.viewer import drawing, markup
from splathloc.viewer.bearings import draw_bearings, overview
from splathloc.viewer.coverage import GOOD, POOR, SPACING
from splathloc.viewer.display import MapDisplay
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context, Panel

_GRADES = (  # the lowest overlap, and the petal's length in spacings, its colour and its meaning
    (GOOD, 0.32, (0, 190, 110), "Queries should work."),
    (POOR, 0.22, (240, 190, 0), "They may be refused."),
    (0.0, 0.1, (220, 40, 30), "Take more photos."),
)
_SOLID, _POINT = 0.3, 0.001 * DEPTH  # the opacity from which a splat gets a point, and its size
_HEADROOM = 0.15 * DEPTH  # above the highest camera, where a ceiling is cut away at first


class MapPanel(Panel):
    def __init__(self, context: Context, display: MapDisplay, *, with_coverage: bool) -> None:
        super().__init__(context)
        self._display, gui = display, self.gui
        self._drawn: object = None
        low, high = self._heights = display.box[:, 2]
        ceiling = max(pose.translation[2] for pose in display.poses) + _HEADROOM
        cut = 100 if self.info.open_sky else min(100, round(100 * (ceiling - low) / (high - low + 1e-9)))
        with gui.add_folder("Show"):
            self._with_splats = gui.add_checkbox("Splats", True)
            self._cut = gui.add_slider("Height, %", 0, 100, 1, cut, hint="Hides ceilings and upper storeys.")
            self._with_cameras = gui.add_checkbox("Cameras", True)
            self._captures = {
                number: gui.add_checkbox(f"Capture {number}", True, visible=len(display.cameras) > 1)
                for number in display.cameras
            }
            self._with_coverage = gui.add_checkbox("Coverage", with_coverage)
            self.report = gui.add_html("")
            partial = display.thinned or not display.spots.complete
            refocus = gui.add_button("Show more detail around the view's centre", visible=partial)
        boxes = self._with_splats, self._with_cameras, self._with_coverage, *self._captures.values()
        for on_update in (self._cut.on_update, *(box.on_update for box in boxes)):
            on_update(lambda _: self.attempt(self._draw))
        refocus.on_click(lambda event: self.attempt(self._refocus, event.client))
        self._draw()
        self._look_at_all()

    def _look_at_all(self) -> None:
        web = self.context.web
        eye, target = overview(self._display)
        draw_bearings(self.context, self._display, eye, target)
        web.initial_camera.far = max(1000, 20 * float(np.linalg.norm(eye - target)))
        web.initial_camera.near, web.initial_camera.fov = 0.01 * DEPTH, np.radians(50)
        web.initial_camera.position, web.initial_camera.look_at = eye, target
        for client in web.get_clients().values():
            client.camera.position, client.camera.look_at, client.camera.up_direction = eye, target, (0, 0, 1)

    def _refocus(self, client: viser.ClientHandle) -> None:
        self.say(markup.paragraph("Reading the map..."))
        self._display = MapDisplay.of(self.context.scene, self.frame, client.camera.look_at)
        self._draw()

    def _draw(self) -> None:
        top = np.inf if self._cut.value == 100 else np.interp(self._cut.value, [0, 100], self._heights)
        captures = [number for number, box in self._captures.items() if box.value]
        splats = self._display, top, captures if self._with_splats.value else []
        if splats != self._drawn:  # they are megabytes
            self._draw_splats(top, splats[2])
            self._drawn = splats
        self._draw_cameras(top, captures if self._with_cameras.value else [])
        self._draw_coverage(top)
        self.say(*self._explanation())

    def _draw_splats(self, top: float, captures: list[int]) -> None:
        scene, every = self.canvas, self._display.splats
        splats = self.context.splats = every[(every.centres[:, 2] < top) & np.isin(every.captures, captures)]
        scene.remove_by_name("/splats")
        if not len(splats):
            return
        opacities, solid = splats.opacities[:, None], splats.opacities > _SOLID
        scene.add_gaussian_splats("/splats", splats.centres, splats.covariances, splats.colours, opacities)
        # viser drops splats that are smaller than a pixel, and from afar most are. A point keeps one pixel.
        points, colours = splats.centres[solid], splats.colours[solid]
        scene.add_point_cloud(
            "/splats/centres", points, colours, point_size=_POINT, precision="float32", point_shading="flat"
        )

    def _draw_cameras(self, top: float, captures: list[int]) -> None:
        for number, poses in self._display.cameras.items():
            below = [pose for pose in poses if number in captures and pose.translation[2] < top]
            cameras = drawing.frustums(below, self.info.mapping_camera.pinhole, 0.06 * DEPTH)
            drawing.lines(self.canvas, f"/cameras/{number}", cameras, _colour(number), 1.5)

    def _draw_coverage(self, top: float) -> None:
        scene, spots = self.canvas, self._display.spots
        waiting = np.full(spots.overlaps.shape, self._with_coverage.value) & (spots.centres[:, 2:] < top)
        for number, (lowest, length, colour, _) in enumerate(_GRADES):
            scene.remove_by_name(name := f"/coverage/{number}")
            if (chosen := waiting & (spots.overlaps >= lowest)).any():
                vertices, faces = drawing.roses(spots.centres, chosen, length * SPACING)
                scene.add_mesh_simple(
                    name,
                    vertices,
                    faces,
                    color=colour,
                    side="double",
                    cast_shadow=False,
                    receive_shadow=False,
                )
            waiting &= ~chosen

    def _explanation(self) -> list[markup.Html]:
        display, parts = self._display, []
        if self._with_coverage.value:
            parts.append(markup.paragraph("Each petal is a camera at that spot, facing that way."))
            parts.append(markup.legend((colour, text) for *_, colour, text in _GRADES))
        if len(display.cameras) > 1:
            parts.append(markup.legend((_colour(n), f"Cameras of capture {n}") for n in display.cameras))
        if display.thinned:
            parts.append(markup.paragraph(f"Only the {len(display.splats):,} most visible splats are shown."))
        if not display.spots.complete:
            parts.append(markup.paragraph("The coverage is shown for one part of the map."))
        return parts


def _colour(capture: int) -> markup.Colour:
    return drawing.CAPTURE_COLOURS[capture % len(drawing.CAPTURE_COLOURS)]
