"""One query's search of one block, with one guess at its camera: what it has matched and refined."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from splathloc.kernels.solver import ransac_near
from splathloc.lazy import lazy
from splathloc.localization.block import Block
from splathloc.localization.hypothesis import Hypothesis
from splathloc.localization.propose.candidate import Candidate, same_place, strongest
from splathloc.localization.propose.places import Places
from splathloc.localization.propose.ranking import Ranking
from splathloc.localization.query.prepared import PreparedImage, PreparedQuery
from splathloc.localization.query.view import QueryView
from splathloc.localization.refine.evidence import HOPELESS, Estimate
from splathloc.localization.refine.last_renders import LastRenders
from splathloc.localization.results import Reason, Route, Stage

_GLANCES = 2  # mapping views, for a first impression
_COMPANIONS = 7  # of a rig's other views, spread evenly over them. More add little but time

Source = Callable[["BlockSearch", PreparedImage], list[Candidate]]


class BlockSearch:
    def __init__(self, block: Block, query: PreparedQuery, scene: str) -> None:
        self.block, self.query, self.scene, self.settings = block, query, scene, block.settings
        self.ranking = Ranking(block.index, block.settings)
        self.places = Places(block.landmarks) if block.landmarks else None
        self.tried: dict[PreparedImage, list[Candidate]] = {image: [] for image in query.present}
        self.estimates: list[Estimate] = []
        self._first_looks: dict[tuple[QueryView, int], Candidate] = {}
        self._renders = LastRenders()
        self._asked: set[tuple[Source, int]] = set()

    def hypotheses_of(self, source: Source, index: int) -> list[Hypothesis]:
        """For the query's image with this index, unless the source has been asked for it before."""
        asked = (source, index) in self._asked
        self._asked.add((source, index))
        images = [image for image in self.tried if image.mount.index == index and not asked]
        return self.refined([candidate for image in images for candidate in source(self, image)])

    def refined(self, candidates: Iterable[Candidate], fault: Reason | None = None) -> list[Hypothesis]:
        """Each on its own image, and then with the query's others. See `Hypothesis.fault`."""
        found = []
        for candidate in candidates:
            estimate = self.block.refiner.refine(candidate, self.estimates, self._renders)
            promising = candidate.keypoints or estimate.evidence.patches.agreement >= HOPELESS
            if promising and not fault and (companions := self._companions(estimate)):
                estimate = self.block.refiner.with_companions(estimate, companions)
            self.estimates.append(estimate)
            evidence = estimate.evidence
            if candidate.keypoints and (landmarks := self.block.landmarks):
                with candidate.view.stopwatch.timing(Stage.VERIFY):
                    recognised = landmarks.recognised(candidate.view, estimate.observation.at)
                    evidence = replace(evidence, recognised=recognised, runner_up=self._runner_up(estimate))
            found.append(Hypothesis.of(replace(estimate, evidence=evidence), self, fault))
        return found

    @lazy
    def first_impression(self) -> int:
        """The inliers of the nearest views. Unlike a descriptor's score, it compares across maps."""
        return sum(self.glance(image.upright) for image in self.query.present[: 1 + _COMPANIONS])

    def glance(self, view: QueryView) -> int:
        return strongest(self.until_strong(self.first_looks(view, _GLANCES))).inliers

    def first_looks(self, view: QueryView, count: int) -> Iterator[Candidate]:
        """The most similar mapping views, matched by their landmarks or else by their rendered features."""
        for index in self.ranking.nearest(view, count):
            if (view, index) not in self._first_looks:
                viewpoint, landmarks = self.block.scene.views.pose(index), self.block.landmarks
                with view.stopwatch.stage(Stage.VERIFY):
                    if landmarks:
                        found = landmarks.cells(view, index)
                        consensus = ransac_near(
                            found, viewpoint, view.pinhole, self.settings.ransac_threshold
                        )
                    else:
                        consensus = self.block.matcher.coarse(view, viewpoint)
                self._first_looks[view, index] = Candidate(view, viewpoint, Route.RETRIEVAL, consensus)
            yield self._first_looks[view, index]

    def until_strong(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        verified = []
        for candidate in candidates:
            verified.append(candidate)
            if candidate.inliers > self.settings.strong_inliers:
                break
        return verified

    def _companions(self, lead: Estimate) -> list[Candidate]:
        """The query's other images, where this pose puts them. They get keypoints if it has some."""
        own, found = lead.candidate, []
        others = [image for image in self.query.images if image.mount is not own.view.mount]
        if lead.lens_is_corrected and len(self.query.present) == 1:
            return []  # earlier frames would still have the stated lens
        rig_from_map = own.view.pinhole_from_rig.inverse() @ lead.observation.at.camera_from_map
        for image in others[:: (len(others) - 1) // _COMPANIONS + 1] if others else []:
            pose = image.upright.pinhole_from_rig @ rig_from_map
            matches = self.places.matches_at(image.upright, pose) if self.places and own.keypoints else None
            found.append(Candidate(image.upright, pose, own.route, keypoints=matches, near=True))
        return found

    def _runner_up(self, estimate: Estimate) -> int:
        own = estimate.candidate
        places = self.places.found if self.places else []
        poses = own.camera_from_map, estimate.camera.camera_from_map
        rivals = [each for each in places if each.view is own.view]
        return max(
            (
                each.inliers
                for each in rivals
                if not any(same_place(each.camera_from_map, pose) for pose in poses)
            ),
            default=0,
        )
