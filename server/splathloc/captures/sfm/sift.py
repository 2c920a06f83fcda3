"""COLMAP's SIFT. Features and matches go to a database, so a second run resumes."""

from collections.abc import Collection, Sequence
from pathlib import Path

import pycolmap

from splathloc.captures.images.panorama import MODEL
from splathloc.captures.sfm.staging import Staged
from splathloc.progress import track

DATABASE = "sift.db"

_FEATURES = 4096
_BATCH = 8  # photos between two steps of a progress bar
_PAIR_BATCH = 120
_MAX_THREADS = 8  # SIFT takes about half a gigabyte for each
_MAX_TRIALS = 2000  # of RANSAC, where a homography that does not exist would use up all that it is given
_GUESSED_FOCAL = 0.9  # of the longer side; phones' main cameras have 0.7 to 0.9


def extract(staged: Sequence[Staged], work: Path, threads: int) -> None:
    # Photos of one size and one EXIF focal length share a camera.
    groups: dict[str, list[Staged]] = {}
    for photo in staged:
        groups.setdefault(_starting_camera(photo), []).append(photo)
    batches = []
    with pycolmap.Database.open(work / DATABASE) as database:
        for camera_id, (camera, photos) in enumerate(groups.items(), 1):
            if not database.exists_camera(camera_id):
                model, width, height, *params = camera.split()
                entry = pycolmap.Camera(model=model, width=int(width), height=int(height))
                entry.params = list(map(float, params))
                entry.camera_id = camera_id
                entry.has_prior_focal_length = bool(photos[0].camera or photos[0].focal)
                database.write_camera(entry, use_camera_id=True)
            for masked in (False, True):
                files = [p.file for p in photos if (work / "masks" / f"{p.file}.png").exists() == masked]
                batches += [(camera_id, masked, files[i : i + _BATCH]) for i in range(0, len(files), _BATCH)]
    options = pycolmap.FeatureExtractionOptions(num_threads=min(_MAX_THREADS, threads))
    options.sift.max_num_features = _FEATURES
    for camera_id, masked, files in track(batches, "Finding features"):
        reader = pycolmap.ImageReaderOptions(existing_camera_id=camera_id)
        if masked:
            reader.mask_path = work / "masks"
        pycolmap.extract_features(
            work / DATABASE, work / "images", files, reader_options=reader, extraction_options=options
        )


def match(
    staged: Sequence[Staged], pairs: Collection[tuple[int, int]], work: Path, seed: int, threads: int
) -> None:
    """Matches and verifies pairs of indices into `staged`."""
    lines = [f"{staged[a].file} {staged[b].file}\n" for a, b in sorted(pairs)]
    for start in track(range(0, len(lines), _PAIR_BATCH), "Matching photos"):
        (work / "pairs.txt").write_text("".join(lines[start : start + _PAIR_BATCH]))
        pycolmap.match_image_pairs(
            work / DATABASE,
            matching_options=pycolmap.FeatureMatchingOptions(num_threads=threads),
            pairing_options=pycolmap.ImportedPairingOptions(match_list_path=work / "pairs.txt"),
            verification_options=verification(seed),
        )


def verification(seed: int) -> pycolmap.TwoViewGeometryOptions:
    options = pycolmap.TwoViewGeometryOptions()
    options.ransac.random_seed = seed
    options.ransac.max_num_trials = _MAX_TRIALS
    return options


def _starting_camera(photo: Staged) -> str:
    size, focal = (
        f"{photo.width} {photo.height}",
        photo.focal or _GUESSED_FOCAL * max(photo.width, photo.height),
    )
    if photo.camera == MODEL:
        return f"{MODEL} {size} {size}"
    return photo.camera or f"SIMPLE_RADIAL {size} {focal} {photo.width / 2} {photo.height / 2} 0"
