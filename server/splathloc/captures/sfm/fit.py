"""Tests a model against the matches that it was made from.

A mapper drops the matches that do not fit, so its own errors stay small however wrong the poses are.
"""

from pathlib import Path

import numpy as np
import pycolmap

_NEAR = 0.005, 4.0  # from the epipolar plane: radians or pixels, whichever is more
# Sound models of real captures explain 0.92 or more. Those that a woven tablecloth folded up, 0.63 to 0.83.
_EXPLAINED = 0.88


def fits_its_matches(model: pycolmap.Reconstruction, database: Path) -> bool:
    images = {image_id: model.image(image_id) for image_id in model.reg_image_ids()}
    explained = total = 0
    with pycolmap.Database.open(database) as graph:
        rays = {
            image_id: image.camera.cam_ray_from_img(graph.read_keypoints(image_id)[:, :2].astype(float))
            for image_id, image in images.items()
        }
        for pair_id, link in zip(*graph.read_two_view_geometries(), strict=True):
            a, b = pycolmap.pair_id_to_image_pair(pair_id)
            if a in images and b in images:
                b_from_a = images[b].cam_from_world() * images[a].cam_from_world().inverse()
                essential = pycolmap.essential_matrix_from_pose(b_from_a)
                own, other = rays[a][link.inlier_matches[:, 0]], rays[b][link.inlier_matches[:, 1]]
                normals = np.c_[own @ essential.T, other @ essential]
                sampson = np.abs(np.sum(normals[:, :3] * other, 1))
                near = max(_NEAR[0], images[a].camera.cam_from_img_threshold(_NEAR[1]))
                explained += int(np.sum(sampson <= near * np.linalg.norm(normals, axis=1)))
                total += len(own)
    return explained >= _EXPLAINED * total
