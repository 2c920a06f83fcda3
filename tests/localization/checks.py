from splathloc.captures.images.photos import read_photo
from splathloc.geometry.pose import separation
from splathloc.localization.query.request import Query
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.results import Localized
from splathloc.localization.search import Search
from splathloc.localization.site.map_search import MapSearch


def query_of(photo, **options):
    return Query(read_photo(photo.path), photo.camera, **options)


def assert_at(result, photo, metres=0.01, degrees=0.2):
    assert isinstance(result, Localized), result.reason
    distance, angle = separation(result.world_from_camera.inverse(), photo.camera_from_world)
    assert distance < metres
    assert angle < degrees


def leader_of(pipeline, query):
    """The hypothesis that wins."""
    stopwatch = Stopwatch()
    return Search([MapSearch(pipeline, query, stopwatch)], stopwatch).decision().leader


def upright_view(pipeline, query):
    return MapSearch(pipeline, query, Stopwatch()).query.own.upright
