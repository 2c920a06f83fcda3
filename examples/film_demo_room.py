"""Writes walk.mp4 and photo.jpg of the ray-cast demo room, for following the tutorial without a camera."""

import av
import numpy as np
from PIL import Image

from splathloc.demo.room import Room, looking, room_camera

SECONDS, RATE, METRES = 6, 5, 2.6  # the walk ends that far from its start
room, camera = Room.from_seed(1), room_camera(480)

with av.open("walk.mp4", "w") as file:
    video = file.add_stream("libx264", RATE, options={"crf": "18", "preset": "veryfast"})
    video.width, video.height = camera.width, camera.height
    for along in np.linspace(-1, 1, SECONDS * RATE + 1):
        eye = [METRES / 2 * along, -1.3 + 0.5 * along**2, 1.4 + 0.15 * np.cos(5 * along)]
        pixels, _ = room.look(looking(eye, [-0.9 * along, 1.8, 0.9 + 0.15 * np.sin(4 * along)]), camera)
        file.mux(video.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
    file.mux(video.encode())

pixels, _ = room.look(looking([0.4, -0.7, 1.25], [-0.3, 1.8, 0.9]), camera)  # from off the walk's path
Image.fromarray(pixels).save("photo.jpg", quality=95)
