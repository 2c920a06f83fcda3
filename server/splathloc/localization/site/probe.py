"""Tries a block at a pose that is already known, without a search."""

from dataclasses import replace

from splathloc.geometry.pose import Pose
from splathloc.localization.acceptance.hints import contradiction
from splathloc.localization.acceptance.rivals import as_rival, fits_closely
from splathloc.localization.acceptance.verdict import judge
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.refinement.rolling_shutter import unrolled
from splathloc.localization.results import Reason, Route
from splathloc.localization.retrieval.candidate import Candidate
from splathloc.localization.site.finding import BlockSearch, Finding

_CONTENDS = 0.5  # of the keypoints that the other pose has


def probe(search: BlockSearch, world_from_camera: Pose, like: Estimate | None = None) -> list[Finding]:
    """With the image, the roll and the kinds of evidence of `like`, so that the two can be compared."""
    pipeline, query = search.pipeline, search.query
    lead = like.candidate.view if like else None
    images = [image for image in query.present if lead is None or image.mount.index == lead.mount.index]
    if not images:
        return []
    view = images[0].view(lead.plan.roll) if lead else images[0].upright
    pose = view.pinhole_from_rig @ pipeline.scene.info.frame.camera_from_map(world_from_camera)
    candidate = Candidate(view, pose, Route.RETRIEVAL, near=True)
    found = pipeline.estimator.refined(query, [as_rival(candidate, like) if like else candidate])
    if like and like.candidate.keypoints:
        matched = pipeline.retrieval.by_keypoints(view, [pose], query.free_focal)
        contending = [each for each in matched if each.inliers >= _CONTENDS * like.candidate.inliers]
        found += pipeline.estimator.refined(query, contending, found)
    return [Finding(search, each) for each in found if not contradiction(each, query, pipeline.scene.info)]


def judged(finding: Finding, route: Route) -> Finding | Reason:
    """The rest of the verdict, for a probe that has won."""
    estimate, search = finding.estimate, finding.search
    if reason := judge(estimate, *search.pipeline.estimator.rivals(search.query, estimate)).objection:
        return reason
    estimate = replace(estimate, candidate=replace(estimate.candidate, route=route))
    return Finding(search, estimate if fits_closely(estimate) else unrolled(estimate))
