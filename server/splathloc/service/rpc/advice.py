"""What a caller can do about each kind of refusal."""

from splathloc.localization.results import Reason

ADVICE = {
    Reason.NO_TEXTURE: "Point the camera at something lit and textured, and check the exposure.",
    Reason.NO_SIMILAR_VIEW: "Check that this is the right scene, or extend its map to this place.",
    Reason.WEAK_MATCHES: "Step back to show more of the mapped place, and hold the camera still.",
    Reason.RENDER_DISAGREES: "Check that the image is not mirrored, or extend the map if things changed.",
    Reason.UNSTABLE: "Hold the camera still, and show things at several distances.",
    Reason.FOCAL_MISMATCH: "Check that the calibration is this image's, or send a larger focal_sigma.",
    Reason.OUT_OF_TIME: "Allow a longer deadline, or name the scene and send a prior.",
    Reason.AMBIGUOUS: "Show something that only this place has, or send a rough position in near.",
    Reason.OUTSIDE_RADIUS: "Check the rough position, or give it a larger radius.",
    Reason.GRAVITY_MISMATCH: "Check that gravity points down in the camera's axes: (0, 1, 0) when upright.",
    Reason.RIG_MISMATCH: "Check rig_from_camera's axes and unit, and that the images are of one instant.",
}
