"""`localize --server`: answers from a running service. Nothing here imports torch."""

import io
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

import splathloc_client as remote
from splathloc.captures.images.photos import Photo, read_file
from splathloc.captures.text import read_text
from splathloc.cli.answers import Answer, Fix, OdometryState, Refusal
from splathloc.cli.hints import Hints
from splathloc.cli.shots import ImageSequence, Shot
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose
from splathloc.geometry.uncertainty import UncertainPose

USER_ERRORS = (
    remote.InvalidRequest,
    remote.SceneNotFound,
    remote.Unauthenticated,
    remote.PermissionDenied,
    remote.Conflict,
)


def connect(
    address: str, token_file: Path | None, tls: bool, pem_files: tuple[Path | None, ...], timeout: float
) -> remote.Client:
    """`pem_files` are the authority, the certificate and the key. Any of them turns TLS on."""
    token = read_text(token_file).strip() if token_file else None
    if token_file and not (token and token.isascii() and token.isprintable() and " " not in token):
        raise InputError(f"{token_file} must hold one token, and nothing else.")
    try:
        security = remote.Tls(*pem_files) if tls or any(pem_files) else None
        return remote.Client(address, token=token, tls=security, timeout=timeout)
    except ValueError:
        raise InputError("--tls-cert and --tls-key go together.") from None
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None


@dataclass(frozen=True, eq=False)
class FromServer:
    client: remote.Client
    scenes: Sequence[str]  # one is named, and several are searched
    hints: Hints

    def answers(self, sequence: ImageSequence) -> Iterator[Answer]:
        """Raises ServiceError for trouble that is the server's, and InputError for a wrong scene or token."""
        try:
            yield from self._streamed(sequence) if sequence.tracked else map(self._alone, sequence.shots)
        except USER_ERRORS as error:
            raise InputError(str(error)) from None

    def _alone(self, shot: Shot) -> Answer:
        try:
            return _answer(
                shot, self.client.localize(self._frame(shot), refine_focal=self.hints.refine_focal)
            )
        except InputError as error:
            return Answer(shot, error=str(error))
        except remote.InvalidRequest as error:
            return Answer(shot, error=f"{shot.name}: {error}")

    def _streamed(self, sequence: ImageSequence) -> Iterator[Answer]:
        waiting: deque[Shot | Answer] = deque()  # an Answer is a file that could not be read

        def frames() -> Iterator[remote.Frame]:
            start = None
            for shot in sequence.shots:
                start = shot.time if start is None else start
                try:
                    frame = self._frame(shot, min(round(1e9 * (shot.time - start)), 2**62))
                except InputError as error:
                    waiting.append(Answer(shot, error=str(error)))
                else:
                    waiting.append(shot)
                    yield frame

        for result in self.client.stream(
            frames(), refine_focal=self.hints.refine_focal, reconnect_timeout=10
        ):
            while isinstance(shot := waiting.popleft(), Answer):
                yield shot
            yield _answer(shot, result)
        yield from (answer for answer in waiting if isinstance(answer, Answer))

    def _frame(self, shot: Shot, time_ns: int | None = None) -> remote.Frame:
        hints, odometry = self.hints, shot.odometry_from_camera
        return remote.Frame(
            _sendable(shot.image),
            remote.Camera(*astuple(shot.camera)) if shot.camera else None,
            self.scenes[0] if len(self.scenes) == 1 else None,
            capture_time_ns=time_ns,
            focal_sigma=hints.focal_sigma,
            gravity=hints.gravity_of(shot),
            gravity_sigma_deg=hints.gravity_sigma_deg,
            near=remote.Near(**asdict(hints.near)) if hints.near else None,
            scenes=self.scenes if len(self.scenes) > 1 else None,
            other_views=[
                remote.View(_sendable(other.image), str(other.camera), shot.camera_from(other).matrix)
                for other in shot.others_to_send
            ],
            odometry_from_camera=odometry.matrix if odometry else None,
        )


def _sendable(image: Path | Photo | InputError) -> bytes | np.ndarray:
    if isinstance(image, InputError):
        raise image
    if isinstance(image, Path):
        return read_file(image)
    if image.orientation == 1:
        return image.pixels
    # Raw pixels have no tag to tell the server which way up to try first.
    exif, file = Image.Exif(), io.BytesIO()
    exif[ExifTags.Base.Orientation] = image.orientation
    Image.fromarray(image.pixels).save(file, "JPEG", quality=97, exif=exif)
    return file.getvalue()


def _answer(shot: Shot, result: remote.Result) -> Answer:
    if isinstance(result.error, remote.InvalidRequest):
        return Answer(shot, error=f"{shot.name}: {result.error}")
    if result.error:
        raise result.error
    scene, frame_id = result.scene or None, result.map_frame_id or None
    timed = shot, result.total_seconds, result.stage_seconds, scene, frame_id
    if result.world_from_camera is None or result.covariance is None:
        refusal = Refusal(result.reason, result.advice, result.nearest_view, result.inliers)
        return Answer(*timed, refusal=refusal, odometry=_odometry(result))
    fix = Fix(
        Pose.from_matrix(result.world_from_camera.matrix),
        result.covariance,
        result.inliers or 0,
        result.reprojection_error or 0.0,
        str(result.camera),
        str(result.route),
        result.evidence,
        result.confirmed_share,
        result.geopose,
        result.geopose_accuracy,
        result.confidence,
    )
    return Answer(*timed, fix, odometry=_odometry(result))


def _odometry(result: remote.Result) -> OdometryState | None:
    if not result.odometry_status:
        return None
    found = result.world_from_odometry
    transform = UncertainPose(Pose.from_matrix(found.pose.matrix), found.covariance) if found else None
    return OdometryState(result.odometry_status, transform, result.odometry_scale)
