from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class PixelFormat(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []
    PIXEL_FORMAT_UNSPECIFIED: _ClassVar[PixelFormat]
    PIXEL_FORMAT_RGB: _ClassVar[PixelFormat]
    PIXEL_FORMAT_BGR: _ClassVar[PixelFormat]
    PIXEL_FORMAT_GRAY: _ClassVar[PixelFormat]
    PIXEL_FORMAT_NV12: _ClassVar[PixelFormat]
    PIXEL_FORMAT_NV21: _ClassVar[PixelFormat]

class Status(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []
    STATUS_UNSPECIFIED: _ClassVar[Status]
    STATUS_LOCALIZED: _ClassVar[Status]
    STATUS_NOT_LOCALIZED: _ClassVar[Status]
    STATUS_DROPPED: _ClassVar[Status]
    STATUS_FAILED: _ClassVar[Status]

class Reason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []
    REASON_UNSPECIFIED: _ClassVar[Reason]
    REASON_NO_TEXTURE: _ClassVar[Reason]
    REASON_NO_SIMILAR_VIEW: _ClassVar[Reason]
    REASON_WEAK_MATCHES: _ClassVar[Reason]
    REASON_RENDER_DISAGREES: _ClassVar[Reason]
    REASON_UNSTABLE: _ClassVar[Reason]
    REASON_FOCAL_MISMATCH: _ClassVar[Reason]
    REASON_OUT_OF_TIME: _ClassVar[Reason]
    REASON_AMBIGUOUS: _ClassVar[Reason]
    REASON_OUTSIDE_RADIUS: _ClassVar[Reason]
    REASON_GRAVITY_MISMATCH: _ClassVar[Reason]
    REASON_RIG_MISMATCH: _ClassVar[Reason]

class Evidence(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []
    EVIDENCE_UNSPECIFIED: _ClassVar[Evidence]
    EVIDENCE_PATCHES: _ClassVar[Evidence]
    EVIDENCE_KEYPOINTS: _ClassVar[Evidence]
    EVIDENCE_BOTH: _ClassVar[Evidence]

class Route(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []
    ROUTE_UNSPECIFIED: _ClassVar[Route]
    ROUTE_PRIOR: _ClassVar[Route]
    ROUTE_RETRIEVAL: _ClassVar[Route]
    ROUTE_VIRTUAL_VIEWS: _ClassVar[Route]

class OdometryStatus(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []
    ODOMETRY_STATUS_UNSPECIFIED: _ClassVar[OdometryStatus]
    ODOMETRY_STATUS_WAITING: _ClassVar[OdometryStatus]
    ODOMETRY_STATUS_TRACKING: _ClassVar[OdometryStatus]
    ODOMETRY_STATUS_JUMPED: _ClassVar[OdometryStatus]
    ODOMETRY_STATUS_WRONG_UNIT: _ClassVar[OdometryStatus]
    ODOMETRY_STATUS_WRONG_AXES: _ClassVar[OdometryStatus]
    ODOMETRY_STATUS_LOST: _ClassVar[OdometryStatus]
    ODOMETRY_STATUS_UNCONFIRMED: _ClassVar[OdometryStatus]
PIXEL_FORMAT_UNSPECIFIED: PixelFormat
PIXEL_FORMAT_RGB: PixelFormat
PIXEL_FORMAT_BGR: PixelFormat
PIXEL_FORMAT_GRAY: PixelFormat
PIXEL_FORMAT_NV12: PixelFormat
PIXEL_FORMAT_NV21: PixelFormat
STATUS_UNSPECIFIED: Status
STATUS_LOCALIZED: Status
STATUS_NOT_LOCALIZED: Status
STATUS_DROPPED: Status
STATUS_FAILED: Status
REASON_UNSPECIFIED: Reason
REASON_NO_TEXTURE: Reason
REASON_NO_SIMILAR_VIEW: Reason
REASON_WEAK_MATCHES: Reason
REASON_RENDER_DISAGREES: Reason
REASON_UNSTABLE: Reason
REASON_FOCAL_MISMATCH: Reason
REASON_OUT_OF_TIME: Reason
REASON_AMBIGUOUS: Reason
REASON_OUTSIDE_RADIUS: Reason
REASON_GRAVITY_MISMATCH: Reason
REASON_RIG_MISMATCH: Reason
EVIDENCE_UNSPECIFIED: Evidence
EVIDENCE_PATCHES: Evidence
EVIDENCE_KEYPOINTS: Evidence
EVIDENCE_BOTH: Evidence
ROUTE_UNSPECIFIED: Route
ROUTE_PRIOR: Route
ROUTE_RETRIEVAL: Route
ROUTE_VIRTUAL_VIEWS: Route
ODOMETRY_STATUS_UNSPECIFIED: OdometryStatus
ODOMETRY_STATUS_WAITING: OdometryStatus
ODOMETRY_STATUS_TRACKING: OdometryStatus
ODOMETRY_STATUS_JUMPED: OdometryStatus
ODOMETRY_STATUS_WRONG_UNIT: OdometryStatus
ODOMETRY_STATUS_WRONG_AXES: OdometryStatus
ODOMETRY_STATUS_LOST: OdometryStatus
ODOMETRY_STATUS_UNCONFIRMED: OdometryStatus

class Vector3(_message.Message):
    __slots__ = ["x", "y", "z"]
    X_FIELD_NUMBER: _ClassVar[int]
    Y_FIELD_NUMBER: _ClassVar[int]
    Z_FIELD_NUMBER: _ClassVar[int]
    x: float
    y: float
    z: float
    def __init__(self, x: _Optional[float] = ..., y: _Optional[float] = ..., z: _Optional[float] = ...) -> None: ...

class Quaternion(_message.Message):
    __slots__ = ["x", "y", "z", "w"]
    X_FIELD_NUMBER: _ClassVar[int]
    Y_FIELD_NUMBER: _ClassVar[int]
    Z_FIELD_NUMBER: _ClassVar[int]
    W_FIELD_NUMBER: _ClassVar[int]
    x: float
    y: float
    z: float
    w: float
    def __init__(self, x: _Optional[float] = ..., y: _Optional[float] = ..., z: _Optional[float] = ..., w: _Optional[float] = ...) -> None: ...

class Pose(_message.Message):
    __slots__ = ["position", "orientation"]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    ORIENTATION_FIELD_NUMBER: _ClassVar[int]
    position: Vector3
    orientation: Quaternion
    def __init__(self, position: _Optional[_Union[Vector3, _Mapping]] = ..., orientation: _Optional[_Union[Quaternion, _Mapping]] = ...) -> None: ...

class UncertainPose(_message.Message):
    __slots__ = ["position", "orientation", "covariance"]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    ORIENTATION_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    position: Vector3
    orientation: Quaternion
    covariance: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, position: _Optional[_Union[Vector3, _Mapping]] = ..., orientation: _Optional[_Union[Quaternion, _Mapping]] = ..., covariance: _Optional[_Iterable[float]] = ...) -> None: ...

class GeoPosition(_message.Message):
    __slots__ = ["lat", "lon", "h"]
    LAT_FIELD_NUMBER: _ClassVar[int]
    LON_FIELD_NUMBER: _ClassVar[int]
    H_FIELD_NUMBER: _ClassVar[int]
    lat: float
    lon: float
    h: float
    def __init__(self, lat: _Optional[float] = ..., lon: _Optional[float] = ..., h: _Optional[float] = ...) -> None: ...

class GeoPose(_message.Message):
    __slots__ = ["position", "quaternion"]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    QUATERNION_FIELD_NUMBER: _ClassVar[int]
    position: GeoPosition
    quaternion: Quaternion
    def __init__(self, position: _Optional[_Union[GeoPosition, _Mapping]] = ..., quaternion: _Optional[_Union[Quaternion, _Mapping]] = ...) -> None: ...

class GeoAccuracy(_message.Message):
    __slots__ = ["horizontal", "vertical", "rotation_deg", "height_datum"]
    HORIZONTAL_FIELD_NUMBER: _ClassVar[int]
    VERTICAL_FIELD_NUMBER: _ClassVar[int]
    ROTATION_DEG_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_DATUM_FIELD_NUMBER: _ClassVar[int]
    horizontal: float
    vertical: float
    rotation_deg: float
    height_datum: str
    def __init__(self, horizontal: _Optional[float] = ..., vertical: _Optional[float] = ..., rotation_deg: _Optional[float] = ..., height_datum: _Optional[str] = ...) -> None: ...

class Camera(_message.Message):
    __slots__ = ["model", "width", "height", "params"]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    PARAMS_FIELD_NUMBER: _ClassVar[int]
    model: str
    width: int
    height: int
    params: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, model: _Optional[str] = ..., width: _Optional[int] = ..., height: _Optional[int] = ..., params: _Optional[_Iterable[float]] = ...) -> None: ...

class RawImage(_message.Message):
    __slots__ = ["data", "width", "height", "stride", "format"]
    DATA_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    STRIDE_FIELD_NUMBER: _ClassVar[int]
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    width: int
    height: int
    stride: int
    format: PixelFormat
    def __init__(self, data: _Optional[bytes] = ..., width: _Optional[int] = ..., height: _Optional[int] = ..., stride: _Optional[int] = ..., format: _Optional[_Union[PixelFormat, str]] = ...) -> None: ...

class Image(_message.Message):
    __slots__ = ["encoded", "raw"]
    ENCODED_FIELD_NUMBER: _ClassVar[int]
    RAW_FIELD_NUMBER: _ClassVar[int]
    encoded: bytes
    raw: RawImage
    def __init__(self, encoded: _Optional[bytes] = ..., raw: _Optional[_Union[RawImage, _Mapping]] = ...) -> None: ...

class View(_message.Message):
    __slots__ = ["image", "camera", "rig_from_camera"]
    IMAGE_FIELD_NUMBER: _ClassVar[int]
    CAMERA_FIELD_NUMBER: _ClassVar[int]
    RIG_FROM_CAMERA_FIELD_NUMBER: _ClassVar[int]
    image: Image
    camera: Camera
    rig_from_camera: Pose
    def __init__(self, image: _Optional[_Union[Image, _Mapping]] = ..., camera: _Optional[_Union[Camera, _Mapping]] = ..., rig_from_camera: _Optional[_Union[Pose, _Mapping]] = ...) -> None: ...

class Near(_message.Message):
    __slots__ = ["radius", "position", "lat", "lon"]
    RADIUS_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    LAT_FIELD_NUMBER: _ClassVar[int]
    LON_FIELD_NUMBER: _ClassVar[int]
    radius: float
    position: Vector3
    lat: float
    lon: float
    def __init__(self, radius: _Optional[float] = ..., position: _Optional[_Union[Vector3, _Mapping]] = ..., lat: _Optional[float] = ..., lon: _Optional[float] = ...) -> None: ...

class Resume(_message.Message):
    __slots__ = ["world_from_odometry", "map_frame_id", "distance", "angle", "seconds", "sudden_distance", "sudden_angle", "sudden_seconds"]
    WORLD_FROM_ODOMETRY_FIELD_NUMBER: _ClassVar[int]
    MAP_FRAME_ID_FIELD_NUMBER: _ClassVar[int]
    DISTANCE_FIELD_NUMBER: _ClassVar[int]
    ANGLE_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    SUDDEN_DISTANCE_FIELD_NUMBER: _ClassVar[int]
    SUDDEN_ANGLE_FIELD_NUMBER: _ClassVar[int]
    SUDDEN_SECONDS_FIELD_NUMBER: _ClassVar[int]
    world_from_odometry: UncertainPose
    map_frame_id: str
    distance: float
    angle: float
    seconds: float
    sudden_distance: float
    sudden_angle: float
    sudden_seconds: float
    def __init__(self, world_from_odometry: _Optional[_Union[UncertainPose, _Mapping]] = ..., map_frame_id: _Optional[str] = ..., distance: _Optional[float] = ..., angle: _Optional[float] = ..., seconds: _Optional[float] = ..., sudden_distance: _Optional[float] = ..., sudden_angle: _Optional[float] = ..., sudden_seconds: _Optional[float] = ...) -> None: ...

class LocalizeRequest(_message.Message):
    __slots__ = ["image", "camera", "scene", "id", "capture_time_ns", "prior", "gravity", "refine_focal", "other_views", "rig_from_camera", "odometry_from_camera", "near", "scenes", "gravity_sigma_deg", "resume", "focal_sigma"]
    IMAGE_FIELD_NUMBER: _ClassVar[int]
    CAMERA_FIELD_NUMBER: _ClassVar[int]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    CAPTURE_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    PRIOR_FIELD_NUMBER: _ClassVar[int]
    GRAVITY_FIELD_NUMBER: _ClassVar[int]
    REFINE_FOCAL_FIELD_NUMBER: _ClassVar[int]
    OTHER_VIEWS_FIELD_NUMBER: _ClassVar[int]
    RIG_FROM_CAMERA_FIELD_NUMBER: _ClassVar[int]
    ODOMETRY_FROM_CAMERA_FIELD_NUMBER: _ClassVar[int]
    NEAR_FIELD_NUMBER: _ClassVar[int]
    SCENES_FIELD_NUMBER: _ClassVar[int]
    GRAVITY_SIGMA_DEG_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    FOCAL_SIGMA_FIELD_NUMBER: _ClassVar[int]
    image: Image
    camera: Camera
    scene: str
    id: str
    capture_time_ns: int
    prior: Pose
    gravity: Vector3
    refine_focal: bool
    other_views: _containers.RepeatedCompositeFieldContainer[View]
    rig_from_camera: Pose
    odometry_from_camera: Pose
    near: Near
    scenes: _containers.RepeatedScalarFieldContainer[str]
    gravity_sigma_deg: float
    resume: Resume
    focal_sigma: float
    def __init__(self, image: _Optional[_Union[Image, _Mapping]] = ..., camera: _Optional[_Union[Camera, _Mapping]] = ..., scene: _Optional[str] = ..., id: _Optional[str] = ..., capture_time_ns: _Optional[int] = ..., prior: _Optional[_Union[Pose, _Mapping]] = ..., gravity: _Optional[_Union[Vector3, _Mapping]] = ..., refine_focal: bool = ..., other_views: _Optional[_Iterable[_Union[View, _Mapping]]] = ..., rig_from_camera: _Optional[_Union[Pose, _Mapping]] = ..., odometry_from_camera: _Optional[_Union[Pose, _Mapping]] = ..., near: _Optional[_Union[Near, _Mapping]] = ..., scenes: _Optional[_Iterable[str]] = ..., gravity_sigma_deg: _Optional[float] = ..., resume: _Optional[_Union[Resume, _Mapping]] = ..., focal_sigma: _Optional[float] = ...) -> None: ...

class Error(_message.Message):
    __slots__ = ["code", "message"]
    CODE_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    code: int
    message: str
    def __init__(self, code: _Optional[int] = ..., message: _Optional[str] = ...) -> None: ...

class LocalizeResponse(_message.Message):
    __slots__ = ["id", "capture_time_ns", "status", "reason", "error", "scene", "map_version", "world_from_camera", "covariance", "inliers", "reprojection_error", "camera", "route", "stage_seconds", "total_seconds", "evidence", "confirmed_share", "map_frame_id", "world_from_odometry", "odometry_status", "odometry_scale", "revision", "advice", "confidence", "nearest_view", "geopose", "geopose_accuracy"]
    class StageSecondsEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    CAPTURE_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    MAP_VERSION_FIELD_NUMBER: _ClassVar[int]
    WORLD_FROM_CAMERA_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    INLIERS_FIELD_NUMBER: _ClassVar[int]
    REPROJECTION_ERROR_FIELD_NUMBER: _ClassVar[int]
    CAMERA_FIELD_NUMBER: _ClassVar[int]
    ROUTE_FIELD_NUMBER: _ClassVar[int]
    STAGE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    TOTAL_SECONDS_FIELD_NUMBER: _ClassVar[int]
    EVIDENCE_FIELD_NUMBER: _ClassVar[int]
    CONFIRMED_SHARE_FIELD_NUMBER: _ClassVar[int]
    MAP_FRAME_ID_FIELD_NUMBER: _ClassVar[int]
    WORLD_FROM_ODOMETRY_FIELD_NUMBER: _ClassVar[int]
    ODOMETRY_STATUS_FIELD_NUMBER: _ClassVar[int]
    ODOMETRY_SCALE_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    ADVICE_FIELD_NUMBER: _ClassVar[int]
    CONFIDENCE_FIELD_NUMBER: _ClassVar[int]
    NEAREST_VIEW_FIELD_NUMBER: _ClassVar[int]
    GEOPOSE_FIELD_NUMBER: _ClassVar[int]
    GEOPOSE_ACCURACY_FIELD_NUMBER: _ClassVar[int]
    id: str
    capture_time_ns: int
    status: Status
    reason: Reason
    error: Error
    scene: str
    map_version: str
    world_from_camera: Pose
    covariance: _containers.RepeatedScalarFieldContainer[float]
    inliers: int
    reprojection_error: float
    camera: Camera
    route: Route
    stage_seconds: _containers.ScalarMap[str, float]
    total_seconds: float
    evidence: Evidence
    confirmed_share: float
    map_frame_id: str
    world_from_odometry: UncertainPose
    odometry_status: OdometryStatus
    odometry_scale: float
    revision: int
    advice: str
    confidence: float
    nearest_view: str
    geopose: GeoPose
    geopose_accuracy: GeoAccuracy
    def __init__(self, id: _Optional[str] = ..., capture_time_ns: _Optional[int] = ..., status: _Optional[_Union[Status, str]] = ..., reason: _Optional[_Union[Reason, str]] = ..., error: _Optional[_Union[Error, _Mapping]] = ..., scene: _Optional[str] = ..., map_version: _Optional[str] = ..., world_from_camera: _Optional[_Union[Pose, _Mapping]] = ..., covariance: _Optional[_Iterable[float]] = ..., inliers: _Optional[int] = ..., reprojection_error: _Optional[float] = ..., camera: _Optional[_Union[Camera, _Mapping]] = ..., route: _Optional[_Union[Route, str]] = ..., stage_seconds: _Optional[_Mapping[str, float]] = ..., total_seconds: _Optional[float] = ..., evidence: _Optional[_Union[Evidence, str]] = ..., confirmed_share: _Optional[float] = ..., map_frame_id: _Optional[str] = ..., world_from_odometry: _Optional[_Union[UncertainPose, _Mapping]] = ..., odometry_status: _Optional[_Union[OdometryStatus, str]] = ..., odometry_scale: _Optional[float] = ..., revision: _Optional[int] = ..., advice: _Optional[str] = ..., confidence: _Optional[float] = ..., nearest_view: _Optional[str] = ..., geopose: _Optional[_Union[GeoPose, _Mapping]] = ..., geopose_accuracy: _Optional[_Union[GeoAccuracy, _Mapping]] = ...) -> None: ...

class LocalizeBatchRequest(_message.Message):
    __slots__ = ["requests"]
    REQUESTS_FIELD_NUMBER: _ClassVar[int]
    requests: _containers.RepeatedCompositeFieldContainer[LocalizeRequest]
    def __init__(self, requests: _Optional[_Iterable[_Union[LocalizeRequest, _Mapping]]] = ...) -> None: ...

class LocalizeBatchResponse(_message.Message):
    __slots__ = ["responses"]
    RESPONSES_FIELD_NUMBER: _ClassVar[int]
    responses: _containers.RepeatedCompositeFieldContainer[LocalizeResponse]
    def __init__(self, responses: _Optional[_Iterable[_Union[LocalizeResponse, _Mapping]]] = ...) -> None: ...

class LocalizeStreamRequest(_message.Message):
    __slots__ = ["request", "latest_only", "timeout_seconds", "heartbeat_seconds"]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    LATEST_ONLY_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    request: LocalizeRequest
    latest_only: bool
    timeout_seconds: float
    heartbeat_seconds: float
    def __init__(self, request: _Optional[_Union[LocalizeRequest, _Mapping]] = ..., latest_only: bool = ..., timeout_seconds: _Optional[float] = ..., heartbeat_seconds: _Optional[float] = ...) -> None: ...

class LocalizeStreamResponse(_message.Message):
    __slots__ = ["response"]
    RESPONSE_FIELD_NUMBER: _ClassVar[int]
    response: LocalizeResponse
    def __init__(self, response: _Optional[_Union[LocalizeResponse, _Mapping]] = ...) -> None: ...

class ListScenesRequest(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class Scene(_message.Message):
    __slots__ = ["name", "version", "unit", "bounds_min", "bounds_max", "loaded", "frame_id", "up", "position"]
    NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    UNIT_FIELD_NUMBER: _ClassVar[int]
    BOUNDS_MIN_FIELD_NUMBER: _ClassVar[int]
    BOUNDS_MAX_FIELD_NUMBER: _ClassVar[int]
    LOADED_FIELD_NUMBER: _ClassVar[int]
    FRAME_ID_FIELD_NUMBER: _ClassVar[int]
    UP_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    name: str
    version: str
    unit: str
    bounds_min: Vector3
    bounds_max: Vector3
    loaded: bool
    frame_id: str
    up: Vector3
    position: GeoPosition
    def __init__(self, name: _Optional[str] = ..., version: _Optional[str] = ..., unit: _Optional[str] = ..., bounds_min: _Optional[_Union[Vector3, _Mapping]] = ..., bounds_max: _Optional[_Union[Vector3, _Mapping]] = ..., loaded: bool = ..., frame_id: _Optional[str] = ..., up: _Optional[_Union[Vector3, _Mapping]] = ..., position: _Optional[_Union[GeoPosition, _Mapping]] = ...) -> None: ...

class ListScenesResponse(_message.Message):
    __slots__ = ["scenes", "server_version"]
    SCENES_FIELD_NUMBER: _ClassVar[int]
    SERVER_VERSION_FIELD_NUMBER: _ClassVar[int]
    scenes: _containers.RepeatedCompositeFieldContainer[Scene]
    server_version: str
    def __init__(self, scenes: _Optional[_Iterable[_Union[Scene, _Mapping]]] = ..., server_version: _Optional[str] = ...) -> None: ...
