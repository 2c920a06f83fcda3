from splathloc_client.v1 import localizer_pb2 as _localizer_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class MapHeader(_message.Message):
    __slots__ = ["manifest", "anchors"]
    MANIFEST_FIELD_NUMBER: _ClassVar[int]
    ANCHORS_FIELD_NUMBER: _ClassVar[int]
    manifest: bytes
    anchors: bytes
    def __init__(self, manifest: _Optional[bytes] = ..., anchors: _Optional[bytes] = ...) -> None: ...

class Chunk(_message.Message):
    __slots__ = ["file", "data"]
    FILE_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    file: str
    data: bytes
    def __init__(self, file: _Optional[str] = ..., data: _Optional[bytes] = ...) -> None: ...

class Push(_message.Message):
    __slots__ = ["scene", "header", "force"]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    HEADER_FIELD_NUMBER: _ClassVar[int]
    FORCE_FIELD_NUMBER: _ClassVar[int]
    scene: str
    header: MapHeader
    force: bool
    def __init__(self, scene: _Optional[str] = ..., header: _Optional[_Union[MapHeader, _Mapping]] = ..., force: bool = ...) -> None: ...

class PlanPushRequest(_message.Message):
    __slots__ = ["push"]
    PUSH_FIELD_NUMBER: _ClassVar[int]
    push: Push
    def __init__(self, push: _Optional[_Union[Push, _Mapping]] = ...) -> None: ...

class PlanPushResponse(_message.Message):
    __slots__ = ["missing"]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    missing: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, missing: _Optional[_Iterable[str]] = ...) -> None: ...

class PushMapRequest(_message.Message):
    __slots__ = ["push", "chunk"]
    PUSH_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    push: Push
    chunk: Chunk
    def __init__(self, push: _Optional[_Union[Push, _Mapping]] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class PushMapResponse(_message.Message):
    __slots__ = ["scene"]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    scene: _localizer_pb2.Scene
    def __init__(self, scene: _Optional[_Union[_localizer_pb2.Scene, _Mapping]] = ...) -> None: ...

class PullMapRequest(_message.Message):
    __slots__ = ["scene"]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    scene: str
    def __init__(self, scene: _Optional[str] = ...) -> None: ...

class PullMapResponse(_message.Message):
    __slots__ = ["header", "chunk"]
    HEADER_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    header: MapHeader
    chunk: Chunk
    def __init__(self, header: _Optional[_Union[MapHeader, _Mapping]] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ...) -> None: ...

class RollBackMapRequest(_message.Message):
    __slots__ = ["scene"]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    scene: str
    def __init__(self, scene: _Optional[str] = ...) -> None: ...

class RollBackMapResponse(_message.Message):
    __slots__ = ["scene"]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    scene: _localizer_pb2.Scene
    def __init__(self, scene: _Optional[_Union[_localizer_pb2.Scene, _Mapping]] = ...) -> None: ...

class DeleteMapRequest(_message.Message):
    __slots__ = ["scene"]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    scene: str
    def __init__(self, scene: _Optional[str] = ...) -> None: ...

class DeleteMapResponse(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class Anchor(_message.Message):
    __slots__ = ["name", "world_from_anchor", "data"]
    NAME_FIELD_NUMBER: _ClassVar[int]
    WORLD_FROM_ANCHOR_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    name: str
    world_from_anchor: _localizer_pb2.Pose
    data: str
    def __init__(self, name: _Optional[str] = ..., world_from_anchor: _Optional[_Union[_localizer_pb2.Pose, _Mapping]] = ..., data: _Optional[str] = ...) -> None: ...

class SetAnchorsRequest(_message.Message):
    __slots__ = ["scene", "frame_id", "anchors"]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    FRAME_ID_FIELD_NUMBER: _ClassVar[int]
    ANCHORS_FIELD_NUMBER: _ClassVar[int]
    scene: str
    frame_id: str
    anchors: _containers.RepeatedCompositeFieldContainer[Anchor]
    def __init__(self, scene: _Optional[str] = ..., frame_id: _Optional[str] = ..., anchors: _Optional[_Iterable[_Union[Anchor, _Mapping]]] = ...) -> None: ...

class SetAnchorsResponse(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class ListAnchorsRequest(_message.Message):
    __slots__ = ["scene", "frame_id"]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    FRAME_ID_FIELD_NUMBER: _ClassVar[int]
    scene: str
    frame_id: str
    def __init__(self, scene: _Optional[str] = ..., frame_id: _Optional[str] = ...) -> None: ...

class ListAnchorsResponse(_message.Message):
    __slots__ = ["frame_id", "anchors"]
    FRAME_ID_FIELD_NUMBER: _ClassVar[int]
    ANCHORS_FIELD_NUMBER: _ClassVar[int]
    frame_id: str
    anchors: _containers.RepeatedCompositeFieldContainer[Anchor]
    def __init__(self, frame_id: _Optional[str] = ..., anchors: _Optional[_Iterable[_Union[Anchor, _Mapping]]] = ...) -> None: ...

class DeleteAnchorsRequest(_message.Message):
    __slots__ = ["scene", "names"]
    SCENE_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    scene: str
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, scene: _Optional[str] = ..., names: _Optional[_Iterable[str]] = ...) -> None: ...

class DeleteAnchorsResponse(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...
