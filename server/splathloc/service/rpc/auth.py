"""Bearer tokens, and what each one may do."""

import glob
import hashlib
import hmac
import logging
import re
import shlex
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

from grpc import StatusCode

from splathloc.captures.text import Line, read_lines
from splathloc.errors import InputError
from splathloc.service.rpc.files import WatchedFiles
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.telemetry.logs import log

_TOKEN = re.compile(r"[A-Za-z0-9._~+/=-]{16,}")  # RFC 6750's alphabet
_QUOTED = r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\""""
_BEFORE_COMMENT = re.compile(rf"""(?:{_QUOTED}|[^#'"\\])*""")  # up to the first # that is not quoted
_WORD = re.compile(rf"""(?:{_QUOTED}|[^\s'"\\])+""", re.ASCII)
_PART = re.compile(rf"""{_QUOTED}|[^*'"\\]+|\*""")  # of a word
_NAME = re.compile(r"\w[\w .@-]{0,63}")
_FAILED = "tokens_failed"  # the log's event
_SHOWN = 4  # characters of a scene's name that may really be a second token

_MAX_SCENE_NAME = 255  # bytes, as in a file system
Metadata = Iterable[tuple[str, str | bytes]]


@dataclass(frozen=True)
class Access:
    scenes: frozenset[str] | None = None  # None opens every scene
    digest: bytes = field(default=b"", repr=False)  # of the token
    line: int = 0  # of the token file

    patterns: tuple[str, ...] = ()  # further scenes, for fnmatch
    name: str = ""
    write: bool = False

    @property
    def tenant(self) -> str:
        """Tokens of one name have one share. Empty without a token."""
        return f"name {self.name}" if self.name else self.digest.hex()

    def allows(self, scene: str) -> bool:
        if self.scenes is None or scene in self.scenes:
            return True
        return len(scene) <= _MAX_SCENE_NAME and any(fnmatchcase(scene, each) for each in self.patterns)


def is_scene_name(name: str) -> bool:
    visible = name.isprintable() and not name.startswith(".")
    return visible and "/" not in name and 0 < len(name.encode()) <= _MAX_SCENE_NAME


class Authenticator:
    """Reads lines of `TOKEN [name=NAME] [write=true] [SCENE...]`.

    Without a file, every caller may use every scene, and nobody may write.
    """

    def __init__(self, token_file: Path | None) -> None:
        self._file, self._watched = token_file, WatchedFiles(_FAILED, token_file)
        self._grants = _read_grants(token_file, _refuse) if token_file else {}

    def access(self, metadata: Metadata) -> Access:
        if self._file is None:
            return Access()
        header = next((str(value) for key, value in metadata if key == "authorization"), "")
        scheme, _, token = header.partition(" ")
        # Digests are all of one length and every one is compared, so the time says nothing of any token.
        offered = _digest(token.strip())
        matches = [access for digest, access in self._grants.items() if hmac.compare_digest(digest, offered)]
        if not matches or scheme.lower() != "bearer":
            raise Refusal(StatusCode.UNAUTHENTICATED, "authorization must be `Bearer` and a valid token.")
        return matches[0]

    def renewed(self, access: Access) -> Access:
        """What the token of an open stream opens now."""
        if self._file is None:
            return access
        if renewed := self._grants.get(access.digest):
            return renewed
        raise Refusal(StatusCode.UNAUTHENTICATED, "the stream's token has been revoked.")

    def reload(self) -> bool:
        """Follows the file, and says if it has changed. A bad line costs only its own token."""
        return self._watched.follow(self._read_again)

    def log_scopes(self, known: Collection[str]) -> None:
        """`known` are the scenes that exist."""
        for access in self._grants.values():
            about = partial(log, "token", line=access.line, tenant=access.name, write=access.write)
            if access.scenes is None:
                about(scenes="all")
                continue
            unknown = sorted(
                f"{name[:_SHOWN]}..." if _TOKEN.search(name) else name
                for name in access.scenes.difference(known)
            )
            level = logging.WARNING if unknown else logging.INFO
            about(level, scenes=sorted(filter(access.allows, known)), unknown=unknown)

    def _read_again(self) -> None:
        if self._file:
            self._grants = _read_grants(self._file, _report)


def _refuse(error: InputError) -> None:
    raise error


def _report(error: InputError) -> None:
    log(_FAILED, logging.ERROR, message=str(error))


def _read_grants(path: Path, on_error: Callable[[InputError], None]) -> dict[bytes, Access]:
    grants: dict[bytes, Access] = {}
    listed: set[bytes] = set()
    for line in read_lines(path):
        digest = _digest(line.text.split()[0])
        try:
            if digest in listed:
                grants.pop(digest, None)  # which of its lines is meant cannot be told
                raise InputError("this token is already listed.")
            listed.add(digest)
            grants[digest] = _read_access(line, digest)
        except InputError as error:
            on_error(InputError(f"{path}, line {line.number}: {error}"))
    if not listed:
        on_error(InputError(f"{path} holds no token. Add one: openssl rand -hex 24 >> {path}"))
    return grants


def _read_access(line: Line, digest: bytes) -> Access:
    """Its errors never quote the line, which holds a secret."""
    token = line.text.split()[0]
    if not _TOKEN.fullmatch(token):
        raise InputError("a token is 16 or more letters, digits and characters of ._~+/=-.")
    rest = line.text.removeprefix(token)
    names = _BEFORE_COMMENT.findall(rest)[0]
    comment = rest.removeprefix(names)
    if comment and not comment.startswith("#"):
        raise InputError("a quote is not closed, or the line ends in a backslash.")
    words = _WORD.findall(names)
    options = [word for word in words if word.startswith(("name=", "write="))]
    scenes = [word for word in words if word not in options]
    # Either would open what the line does not name: `dock` for `dock#2`, and every scene for `#2-dock`.
    if comment and (not names[-1].isspace() or (not scenes and comment.split()[0].strip("#"))):
        raise InputError(
            "its # could start a comment or be part of a scene's name. "
            'Quote such a name, as in "dock#2", or put a space on each side of a comment\'s #.'
        )
    patterns = [word for word in scenes if "*" in _PART.findall(word)]
    literal = frozenset(_unquoted(word) for word in scenes if word not in patterns) if scenes else None
    return Access(literal, digest, line.number, tuple(map(_pattern, patterns)), *_read_options(options))


def _read_options(words: list[str]) -> tuple[str, bool]:
    options = dict(_unquoted(word).split("=", 1) for word in words)
    if len(options) < len(words):
        raise InputError("it has name= or write= twice.")
    if options.get("write", "false") not in ("true", "false"):
        raise InputError("write= takes true or false. Quote a scene whose name starts like that.")
    if "name" in options and not _NAME.fullmatch(options["name"]):
        raise InputError("name= takes up to 64 letters, digits, spaces and characters of ._@-.")
    return options.get("name", ""), options.get("write") == "true"


def _pattern(word: str) -> str:
    """Only a * that is not quoted is special."""
    return "".join(part if part == "*" else glob.escape(_unquoted(part)) for part in _PART.findall(word))


def _unquoted(word: str) -> str:
    return "".join(shlex.split(word))


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()
